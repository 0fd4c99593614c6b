//! A copy of some keys that is kept only by the events of a watch.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringkv_protocol::controller::watches::Event;
use ringkv_protocol::keyspace::parse_integer;

/// A key that ends in this is a counter: it is missing at 0, and every write adds one.
pub const COUNTER_SUFFIX: &str = "#";

/// For a watch that begins with a listing.
#[derive(Debug, Default)]
pub struct Copy {
    /// A collection has an empty value.
    pub keys: BTreeMap<Bytes, Bytes>,
    pub has_listed: bool,
    /// The changes after listings, and the resyncs that did not come in the middle of one.
    pub changes: usize,
    pub resyncs: usize,
}

impl Copy {
    /// Refuses an event that shows that one was lost, repeated or out of order.
    pub fn apply(&mut self, event: &Event) -> Result<(), String> {
        self.changes += usize::from(self.has_listed && !matches!(event, Event::Cursor(_)));
        match event {
            Event::Store { key, value, .. } => {
                let old = self.keys.insert(key.clone(), value.clone());
                let next = old.as_ref().map_or(Some(0), |old| parse_integer(old)).map(|it| it + 1);
                if !self.has_listed && old.is_some() {
                    return Err(format!("a watch listed {key:?} twice"));
                } else if self.has_listed
                    && key.ends_with(COUNTER_SUFFIX.as_bytes())
                    && parse_integer(value) != next
                {
                    return Err(format!("a watch showed {key:?} go from {old:?} to {value:?}"));
                }
            }
            Event::Change { key, .. } => drop(self.keys.insert(key.clone(), Bytes::new())),
            Event::Delete { key, .. } | Event::Expire { key, .. } => {
                self.keys
                    .remove(key)
                    .ok_or_else(|| format!("a watch showed {event:?} of a missing key"))?;
            }
            Event::Flush(flushed) => self.keys.retain(|key, _| !flushed.contains(key)),
            Event::Cursor(_) => self.has_listed = true,
            Event::Resync => {
                self.resyncs += usize::from(self.has_listed);
                self.restart();
            }
            other => return Err(format!("a watch showed the unknown event {other:?}")),
        }
        Ok(())
    }

    /// For a watch that begins anew.
    pub fn restart(&mut self) {
        (self.keys, self.has_listed) = (BTreeMap::new(), false);
    }

    /// The first key in which it differs from the ring.
    pub fn compare(&self, ring: &BTreeMap<Bytes, Bytes>) -> Result<(), String> {
        let shown = |value: Option<&Bytes>| value.map(|it| it.slice(..it.len().min(40)));
        match self.keys.keys().chain(ring.keys()).find(|&key| self.keys.get(key) != ring.get(key)) {
            None if self.has_listed => Ok(()),
            None => Err("a watch has not ended its listing".into()),
            Some(key) => Err(format!(
                "a watch left {key:?} as {:?}, and the ring has {:?}",
                shown(self.keys.get(key)),
                shown(ring.get(key))
            )),
        }
    }
}
