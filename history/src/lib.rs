//! What clients asked and were told, and whether one copy of the data could have told them so.

pub mod lists;
mod model;
pub mod watched;
pub mod whole_ring;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use ringkv_protocol::Error;

/// An operation on one key. `None` stands for an absent key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Retrieve,
    Store(Bytes),
    Delete,
    CompareAndSwap { expected: Option<Bytes>, new: Option<Bytes> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// With what the key held when the operation began.
    Done(Option<Bytes>),
    /// It certainly had no effect.
    Failed,
    /// It may take effect at any time after its start, or never.
    Unknown,
}

impl From<Result<Option<Bytes>, Error>> for Fate {
    fn from(result: Result<Option<Bytes>, Error>) -> Self {
        match result {
            Ok(found) => Self::Done(found),
            Err(Error::Unknown(_)) => Self::Unknown,
            Err(_) => Self::Failed,
        }
    }
}

/// The times of all records are read off one clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub action: Action,
    pub fate: Fate,
    pub start: Duration,
    pub end: Duration,
}

/// Every key starts absent. The check is sharpest, and quickest, if no value is written twice.
#[derive(Clone, Debug, Default)]
pub struct History {
    keys: BTreeMap<Bytes, Vec<Record>>,
}

/// A key whose records fit no order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub key: Bytes,
    /// In order of their start, up to the first answer that cannot be explained.
    pub records: Vec<Record>,
}

impl History {
    pub fn add(&mut self, key: Bytes, record: Record) {
        self.keys.entry(key).or_default().push(record);
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.keys.values().flatten()
    }

    /// Whether the history is linearizable, with no effect from any write that failed.
    pub fn check(&self) -> Result<(), Violation> {
        match self.keys.iter().find(|(_, records)| !model::is_linearizable(records)) {
            Some((key, records)) => {
                Err(Violation { key: key.clone(), records: shortest_wrong_start(records) })
            }
            None => Ok(()),
        }
    }
}

fn shortest_wrong_start(records: &[Record]) -> Vec<Record> {
    let as_of = |time: Duration| -> Vec<Record> {
        let begun = records.iter().filter(|record| record.start <= time).cloned();
        let fate = |it: &Record| match it.fate {
            Fate::Done(_) if it.end > time => Fate::Unknown,
            _ => it.fate.clone(),
        };
        begun.map(|record| Record { fate: fate(&record), ..record }).collect()
    };
    let mut ends: Vec<_> = records.iter().map(|record| record.end).collect();
    ends.sort();
    let first_wrong = ends.partition_point(|&end| model::is_linearizable(&as_of(end)));
    let mut wrong = as_of(ends.get(first_wrong).copied().unwrap_or(Duration::MAX));
    wrong.sort_by_key(|record| record.start);
    wrong
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 20;
        write!(f, "the answers for key {:?} are not linearizable; the last were:", self.key)?;
        let last = &self.records[self.records.len().saturating_sub(SHOWN)..];
        last.iter().try_for_each(|Record { action, fate, start, end }| {
            write!(f, "\n  {start:.6?} to {end:.6?}: {action:?}, {fate:?}")
        })
    }
}

impl std::error::Error for Violation {}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::Fate::*;
    use super::*;

    fn value(text: &'static str) -> Option<Bytes> {
        Some(text.into())
    }

    fn check(records: impl IntoIterator<Item = (u64, u64, Action, Fate)>) -> Result<(), Violation> {
        let mut history = History::default();
        for (start, end, action, fate) in records {
            let (start, end) = (Duration::from_secs(start), Duration::from_secs(end));
            history.add("key".into(), Record { action, fate, start, end });
        }
        history.check()
    }

    #[test]
    fn a_read_may_miss_a_write_only_while_they_overlap() {
        let store = (1, 3, Store("a".into()), Done(None));
        assert_eq!(check([store.clone(), (2, 5, Retrieve, Done(None))]), Ok(()));
        let later = (6, 7, Retrieve, Done(value("a")));
        let violation = check([store, (4, 5, Retrieve, Done(None)), later]).unwrap_err();
        assert_eq!(violation.records.len(), 2);
    }

    #[test]
    fn a_failed_write_must_never_show() {
        let read = (3, 4, Retrieve, Done(value("a")));
        assert!(check([(1, 2, Store("a".into()), Failed), read]).is_err());
    }

    #[test]
    fn an_unknown_write_takes_effect_late_or_never_but_not_twice() {
        let mut records = vec![(1, 2, Store("a".into()), Unknown), (3, 4, Retrieve, Done(None))];
        assert_eq!(check(records.clone()), Ok(()));
        records.push((5, 6, Delete, Done(value("a"))));
        assert_eq!(check(records.clone()), Ok(()));
        records.push((7, 8, Retrieve, Done(value("a"))));
        assert!(check(records).is_err());
    }

    #[test]
    fn only_one_of_two_swaps_wins() {
        let swap = |new| CompareAndSwap { expected: None, new: value(new) };
        let first = (1, 4, swap("a"), Done(None));
        assert_eq!(check([first.clone(), (2, 3, swap("b"), Done(value("a")))]), Ok(()));
        assert!(check([first, (2, 3, swap("b"), Done(None))]).is_err());
    }

    #[test]
    fn each_unknown_delete_explains_one_loss() {
        let losses = |count: u64| {
            let deletes = (0..40).map(|_| (0, 1, Delete, Unknown));
            let stores = (0..=count).map(|n| (2 * n + 2, 2 * n + 3, Store("a".into()), Done(None)));
            check(deletes.chain(stores))
        };
        assert_eq!(losses(40), Ok(()));
        assert!(losses(41).is_err());
    }
}
