//! A writer that stores its next key and then deletes its last, so it holds one key or two.

use std::ops;
use std::time::Duration;

use bytes::Bytes;

use crate::{Action, Fate};

/// Every writer's key starts with this and two hexadecimal digits, which are evenly spread.
pub const PREFIX: &str = "walk:";

/// Has one operation under way at a time. Its keys start absent, and nobody else writes them.
#[derive(Clone, Debug)]
pub struct Writer {
    pub(super) id: usize,
    pub(super) steps: Vec<Step>,
}

/// When a write can have taken effect.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub start: Duration,
    pub end: Duration,
}

impl Writer {
    /// No two writers of a ring may have the same id.
    pub fn new(id: usize) -> Self {
        Self { id, steps: Vec::new() }
    }

    /// The store or the delete that is due. After an unknown outcome there is none, as that write
    /// may land at any time: start a new writer, and keep this one for the check.
    pub fn next_write(&self) -> Option<(Bytes, Action)> {
        if self.steps.last().is_some_and(|step| step.end == Duration::MAX) {
            return None;
        }
        let held = held_after(self.steps.len());
        Some(match held.len() {
            2 => (self.key(held.start), Action::Delete),
            _ => (self.key(held.end), Action::Store(self.key(held.end))),
        })
    }

    /// Notes how the write that was due went. One that is never answered counts as unknown.
    pub fn record(&mut self, start: Duration, end: Duration, fate: &Fate) {
        match fate {
            Fate::Done(_) => self.steps.push(Step { start, end }),
            Fate::Unknown => self.steps.push(Step { start, end: Duration::MAX }),
            Fate::Failed => {}
        }
    }

    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    /// Successive keys lie far apart, so that they belong to different processes however the ring
    /// is partitioned, and any writer may hold the first or the last.
    pub(super) fn key(&self, index: usize) -> Bytes {
        let spread = (index % 256 * 157 + self.id % 256 * 59) % 256;
        format!("{PREFIX}{spread:02x}:{}:{index}", self.id).into()
    }

    pub(super) fn done_before(&self, time: Duration) -> usize {
        self.steps.partition_point(|step| step.end < time)
    }

    pub(super) fn begun_by(&self, time: Duration) -> usize {
        self.steps.partition_point(|step| step.start <= time)
    }
}

/// The indexes of the keys that a writer holds after so many steps.
pub(super) fn held_after(steps: usize) -> ops::Range<usize> {
    if steps == 0 { 0..0 } else { (steps - 1) / 2..steps / 2 + 1 }
}

/// The writer's id and the index that a key names.
pub(super) fn parse(key: &[u8]) -> Option<(usize, usize)> {
    let mut fields = str::from_utf8(key).ok()?.strip_prefix(PREFIX)?.split(':').skip(1);
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}
