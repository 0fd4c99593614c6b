//! What an answer says about the writers' keys.

use std::ops::RangeInclusive;

use bytes::Bytes;
use ringkv_protocol::base::interval::Interval;
use ringkv_protocol::base::range::{Order, Range, parts_of};

use super::writer::parse;
use super::{Answer, PREFIX, Shown, Writer, WrongAnswer};

pub(super) enum Claim {
    Count(RangeInclusive<u64>),
    /// Within `covered`, each writer holds just the keys of these indexes, which ascend.
    Keys {
        covered: Interval,
        listed: Vec<Vec<usize>>,
    },
}

impl Claim {
    /// Fails for an answer that is wrong whatever the writers did.
    pub fn of(answer: &Answer, writers: &[Writer]) -> Result<Self, WrongAnswer> {
        let edge = Range::all().limit(1);
        let claim = match &answer.shown {
            Shown::NumKeys { count, others } => count
                .checked_sub(*others.start())
                .map(|most| Self::Count(count.saturating_sub(*others.end())..=most))
                .ok_or_else(|| "the other keys alone are more".into()),
            Shown::FirstKey(key) => Self::of_list(edge, key.as_slice(), writers),
            Shown::LastKey(key) => Self::of_list(edge.reverse(), key.as_slice(), writers),
            Shown::Listed { range, keys } => Self::of_list(range.clone(), keys, writers),
        };
        claim.map_err(|cause| answer.wrong(cause))
    }

    fn of_list(range: Range, keys: &[Bytes], writers: &[Writer]) -> Result<Self, String> {
        let (_, limit, order) = parts_of(&range);
        let limit = limit.unwrap_or(u64::MAX);
        if keys.len() as u64 > limit {
            return Err("it has more keys than its limit".into());
        }
        let mut listed = vec![Vec::new(); writers.len()];
        let mut rest = range.clone();
        for key in keys {
            if !parts_of(&rest).0.contains(key) {
                return Err(format!("{key:?} is out of bounds, out of order or repeated"));
            }
            rest = if order == Order::Ascending { rest.after(key) } else { rest.to(key) };
            if key.starts_with(PREFIX.as_bytes()) {
                let (place, index) =
                    find(key, writers).ok_or_else(|| format!("nobody wrote {key:?}"))?;
                listed[place].push(index);
            }
        }
        listed.iter_mut().for_each(|indexes| indexes.sort());
        let covered = match (keys.last(), order) {
            _ if (keys.len() as u64) < limit => range,
            (Some(last), Order::Ascending) => range.through(last),
            (Some(last), Order::Descending) => range.from(last),
            (None, _) => range.to(""),
        };
        Ok(Self::Keys { covered: parts_of(&covered).0, listed })
    }
}

fn find(key: &Bytes, writers: &[Writer]) -> Option<(usize, usize)> {
    let (id, index) = parse(key)?;
    let place = writers.iter().position(|writer| writer.id == id)?;
    (writers[place].key(index) == key).then_some((place, index))
}
