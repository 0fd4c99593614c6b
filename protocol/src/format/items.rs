//! Many byte strings in one allocation.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Each lies behind its length plus one, seven bits to a byte. A lone zero stands for an absent one.
/// Reading ends at the first that is cut short.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Items(pub Bytes);

#[derive(Default)]
pub struct Packer(Vec<u8>);

pub(crate) fn pack_item(bytes: &mut Vec<u8>, item: &[u8]) {
    const USUAL_BYTES: usize = 64;
    // Otherwise a few short items would grow it several times.
    bytes.reserve(if bytes.is_empty() { USUAL_BYTES.max(item.len() + 5) } else { 0 });
    let mut length = item.len() + 1;
    while length >= 0x80 {
        bytes.push(length as u8 | 0x80);
        length >>= 7;
    }
    bytes.push(length as u8);
    bytes.extend_from_slice(item);
}

/// Takes the first item off the bytes.
pub(crate) fn take_item<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    let (length, rest) = match **bytes {
        [short @ ..0x80, ref rest @ ..] => (u32::from(short), rest),
        _ => postcard::take_from_bytes::<u32>(bytes).ok()?,
    };
    let (item, rest) = rest.split_at_checked(length.saturating_sub(1) as usize)?;
    *bytes = rest;
    Some((length > 0).then_some(item))
}

impl Packer {
    pub fn push(&mut self, item: impl AsRef<[u8]>) {
        pack_item(&mut self.0, item.as_ref());
    }

    pub fn push_option(&mut self, item: Option<impl AsRef<[u8]>>) {
        match item {
            Some(item) => self.push(item),
            None => self.0.push(0),
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn finish(self) -> Items {
        Items(self.0.into())
    }
}

impl Items {
    pub fn options(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || take_item(&mut rest))
    }

    /// An absent one is empty here.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.options().map(Option::unwrap_or_default)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        let mut items = self.iter();
        std::iter::from_fn(move || items.next().zip(items.next()))
    }

    /// They share this one's allocation.
    pub fn into_options(self) -> impl Iterator<Item = Option<Bytes>> {
        let mut taken = 0;
        std::iter::from_fn(move || {
            let mut rest = &self.0[taken..];
            let item = take_item(&mut rest)?;
            taken = self.0.len() - rest.len();
            Some(item.map(|item| self.0.slice_ref(item)))
        })
    }

    /// The first, and all that follow it.
    pub fn split_first(&self) -> Option<(Bytes, Self)> {
        let mut rest = &self.0[..];
        let first = take_item(&mut rest)?.unwrap_or_default();
        Some((self.0.slice_ref(first), Self(self.0.slice_ref(rest))))
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Items {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut packer = Packer::default();
        items.into_iter().for_each(|item| packer.push(item));
        packer.finish()
    }
}

impl fmt::Debug for Items {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone().into_options()).finish()
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn items_come_out_as_they_went_in_up_to_where_they_are_cut() {
        let all =
            [Some(0), None, Some(126), Some(127), Some(20_000)].map(|it| it.map(|n| vec![7; n]));
        let mut packer = Packer::default();
        all.iter().for_each(|it| packer.push_option(it.as_ref()));
        let items = packer.finish();
        assert_eq!(items.clone().into_options().map(|it| it.map(Vec::from)).collect_vec(), all);
        assert_eq!(Items(items.0.slice(..items.0.len() - 1)).iter().count(), 4);
        assert_eq!(Items(vec![0xff; 9].into()).iter().count(), 0);
    }
}
