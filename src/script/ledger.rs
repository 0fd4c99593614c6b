//! What a script has written, and so what `verify` may find.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use ringkv::{Bytes, Ring};

use crate::cli::failure::{Failure, Kind};
use crate::cli::output::{NO_VALUE, quoted};
use crate::cli::verbs::Verb;

const WRITES_AT_ONCE: usize = 256;
/// Fewer, because each answer may be a large value.
const READS_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Ledger(BTreeMap<Bytes, History>);

#[derive(Default)]
struct History {
    acknowledged: Option<Write>,
    /// Those with an unknown outcome. One may land at any time, even after a later write.
    doubtful: Vec<Write>,
}

#[derive(Clone)]
pub struct Write {
    key: Bytes,
    value: Option<Bytes>,
    may_expire_from: Option<Instant>,
}

impl Write {
    /// What the verb writes if it succeeds. Ask before it runs: its time to live starts no earlier.
    pub fn by(verb: &Verb) -> Option<Self> {
        let (key, value, ttl) = match verb {
            Verb::Store { key, value, ttl } => (key, Some(value), *ttl),
            Verb::CompareAndSwap { key, value, .. } => (key, value.as_ref(), None),
            Verb::Delete { key } => (key, None, None),
            _ => return None,
        };
        // The ring counts in whole milliseconds.
        let shortest = ttl.map(|ttl| ttl.saturating_sub(Duration::from_millis(1)));
        Some(Self {
            key: Bytes::copy_from_slice(key.as_bytes()),
            value: value.map(|value| Bytes::copy_from_slice(value.as_bytes())),
            may_expire_from: shortest.and_then(|ttl| Instant::now().checked_add(ttl)),
        })
    }

    fn explains(&self, found: Option<&Bytes>) -> bool {
        let may_have_expired = self.may_expire_from.is_some_and(|it| it <= Instant::now());
        self.value.as_ref() == found || found.is_none() && may_have_expired
    }
}

impl History {
    fn stored(&self) -> Option<&Bytes> {
        self.acknowledged.as_ref()?.value.as_ref()
    }

    fn explains(&self, found: Option<&Bytes>) -> bool {
        self.acknowledged.iter().chain(&self.doubtful).any(|write| write.explains(found))
    }
}

impl Ledger {
    pub fn record(&mut self, write: Write, result: &Result<(), Failure>) {
        let history = self.0.entry(write.key.clone()).or_default();
        match result {
            Ok(()) => history.acknowledged = Some(write),
            Err(failure) if failure.kind == Kind::Unknown => history.doubtful.push(write),
            Err(_) => {}
        }
    }

    /// After a failure it sends no more, and still records the writes that are under way.
    pub async fn fill(&mut self, ring: &Ring, count: u32) -> Result<(), Failure> {
        let has_failed = Cell::new(false);
        let store = async |number| {
            let key = Bytes::from(format!("key:{number}"));
            let value = Bytes::from(format!("value:{number}"));
            let result = ring.store(&key, &value).await.map(drop).map_err(Failure::from);
            (Write { key, value: Some(value), may_expire_from: None }, result)
        };
        let numbers = (1..=count).take_while(|_| !has_failed.get());
        let mut writes = stream::iter(numbers).map(store).buffer_unordered(WRITES_AT_ONCE);
        let mut outcome = Ok(());
        while let Some((write, result)) = writes.next().await {
            let key = write.key.clone();
            self.record(write, &result);
            outcome = outcome.and(result.map_err(|failure| failure.at(quoted(&key))));
            has_failed.set(outcome.is_err());
        }
        outcome
    }

    /// Gives the number of keys that it checked.
    pub async fn verify(&self, ring: &Ring) -> Result<usize, Failure> {
        let stored = self.0.iter().filter_map(|(key, it)| Some((key, it, it.stored()?)));
        let count = stored.clone().count();
        let check = async |(key, history, value): (&Bytes, &History, &Bytes)| {
            let found = ring.retrieve(key).await;
            let found = found.map_err(|error| Failure::from(error).at(quoted(key)))?;
            if history.explains(found.as_ref()) {
                return Ok(());
            }
            let found = found.map_or(NO_VALUE.into(), |found| quoted(&found));
            Err(Failure::failed(format!("expected {}, but got {found}", quoted(value)))
                .at(quoted(key)))
        };
        stream::iter(stored).map(Ok).try_for_each_concurrent(READS_AT_ONCE, check).await?;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use ringkv::Error;

    use super::*;

    #[test]
    fn a_write_with_an_unknown_outcome_may_land_at_any_time_and_a_failed_one_never() {
        let mut ledger = Ledger::default();
        let mut write = |value: &'static str, result: Result<(), Error>| {
            let write = Write { key: "k".into(), value: Some(value.into()), may_expire_from: None };
            ledger.record(write, &result.map_err(Failure::from));
        };
        write("overwritten", Ok(()));
        write("doubtful", Err(Error::Unknown(String::new())));
        write("latest", Ok(()));
        write("failed", Err(Error::Busy));
        let history = &ledger.0[&b"k"[..]];
        let values = ["overwritten", "doubtful", "latest", "failed"];
        assert_eq!(values.map(|it| history.explains(Some(&it.into()))), [false, true, true, false]);
        assert!(!history.explains(None));
    }
}
