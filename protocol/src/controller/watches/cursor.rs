//! A watch's strands as a cursor, and a cursor as text.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use itertools::Itertools;

use crate::base::interval::Interval;
use crate::format::codec::{decode, encode, encode_to_vec};
use crate::format::{CURSOR_VERSION, Cursor, RingMap, Since, Strand, fingerprint};
use crate::{Error, ProcessId};

/// The processes that have the keys, on a ring that is not ordered.
pub(super) fn processes_with(map: &RingMap, keys: &Interval) -> std::ops::Range<ProcessId> {
    let only = keys.only_key().map(|key| map.process_of(key));
    only.map_or(0..map.settings.processes(), |process| process..process + 1)
}

/// Joins those that touch and stand alike.
pub(super) fn joined(mut strands: Vec<Strand>) -> Vec<Strand> {
    strands.sort_unstable_by(|a, b| (a.process, &a.keys.start).cmp(&(b.process, &b.keys.start)));
    strands.dedup_by(|high, low| {
        (low.process, low.since) == (high.process, high.since) && low.keys.absorb(&high.keys)
    });
    strands
}

impl Cursor {
    pub(super) fn new<'a>(
        map: &RingMap,
        keys: &Interval,
        strands: impl Iterator<Item = Strand<&'a Interval>>,
    ) -> Self {
        let own = |keys: &Interval| map.settings.is_ordered().then(|| Box::new(keys.clone()));
        let mut strands = strands
            .map(|Strand { keys, process, since }| Strand { keys: own(keys), process, since })
            .collect_vec();
        strands.sort_unstable_by(|a, b| a.order().cmp(&b.order()));
        Self { ring: map.ring, keys: fingerprint(&encode(keys)), strands }
    }

    /// `None` for a cursor of another ring, whose changes are lost to this one.
    pub(super) fn strands(
        &self,
        map: &RingMap,
        keys: &Interval,
    ) -> Result<Option<Vec<Strand>>, Error> {
        if self.keys != fingerprint(&encode(keys)) {
            let cause = "the cursor is that of a watch on other keys; give the same key or prefix";
            return Err(Error::Invalid(cause.into()));
        } else if self.ring != map.ring {
            return Ok(None);
        }
        let whole = |it: &Strand<Option<Box<Interval>>>| Strand {
            keys: it.keys.as_deref().unwrap_or(keys).clone(),
            process: it.process,
            since: it.since,
        };
        let strands = self.strands.iter().map(whole).collect_vec();
        let is_whole = if map.settings.is_ordered() {
            let by_keys = strands.iter().sorted_by_key(|it| &it.keys.start);
            let mut parts = by_keys.map(|it| Some(it.keys.clone()).filter(|it| !it.is_empty()));
            let first = parts.next().flatten();
            parts.fold(first, |all, next| all?.joined(&next?)).as_ref() == Some(keys)
                && self.strands.is_sorted_by_key(Strand::order)
                && self.strands.iter().all(|it| it.keys.is_some())
                && strands.iter().all(|it| it.process < map.settings.processes())
        } else {
            strands.iter().map(|it| it.process).eq(processes_with(map, keys))
                && strands.iter().all(|it| it.keys == *keys)
        };
        let is_whole = is_whole && strands.iter().all(|it| it.since != Since::Offset(u64::MAX));
        is_whole.then_some(Some(strands)).ok_or_else(damaged)
    }

    pub(super) fn advance(&mut self, process: ProcessId, key: &[u8], offset: u64) {
        let strands = &mut self.strands;
        let place = match strands.get(process as usize) {
            Some(Strand { keys: None, .. }) => process as usize,
            _ => strands.partition_point(|it| it.process < process),
        };
        let has_key = |it: &Strand<Option<Box<Interval>>>| {
            it.process == process && it.keys.as_ref().is_none_or(|it| *it.start <= *key)
        };
        let later = strands.iter().skip(place + 1).take_while(|it| has_key(it)).count();
        if let Some(strand) = strands.get_mut(place + later) {
            strand.since = Since::Offset(offset);
        }
    }
}

impl Strand<Option<Box<Interval>>> {
    fn order(&self) -> (ProcessId, Option<&[u8]>) {
        (self.process, self.keys.as_ref().map(|it| &it.start[..]))
    }
}

fn damaged() -> Error {
    Error::Invalid("this is not a cursor, or it was cut short or changed; give it whole".into())
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = encode_to_vec(&(CURSOR_VERSION, self));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        f.write_str(&BASE64.encode(bytes))
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cursor({self})")
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = BASE64.decode(text.trim()).map_err(|_| damaged())?;
        let is_intact =
            |(body, sum): &(&[u8], &[u8; 4])| crc32fast::hash(body).to_le_bytes() == **sum;
        match bytes.split_last_chunk().filter(is_intact).and_then(|it| it.0.split_first()) {
            Some((&CURSOR_VERSION, body)) => decode(body).map_err(|_| damaged()),
            Some((version, _)) if *version > CURSOR_VERSION => Err(Error::Invalid(format!(
                "the cursor has version {version}, and this program knows {CURSOR_VERSION}; upgrade ringkv"
            ))),
            _ => Err(damaged()),
        }
    }
}
