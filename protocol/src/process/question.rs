//! Questions about the whole ring, and how their partial answers combine.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::keyspace::Keyspace;
use crate::message::Rejection;
use crate::table::{Order, Table};
use crate::{Fault, PeerId, ProcessId};

/// The controller that asked, and its call.
pub(super) type Wave = (PeerId, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    FirstKey,
    LastKey,
    NumKeys,
}

/// The answer for a run of processes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// `None` where they are all empty, so that an empty table never competes as a key.
    pub key: Option<Bytes>,
    pub count: u64,
}

/// Asks a finger about itself and the 2^level - 1 processes after it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ask {
    pub wave: Wave,
    pub question: Question,
    pub from: ProcessId,
    pub to: ProcessId,
    pub level: u32,
    pub patience: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub wave: Wave,
    pub from: ProcessId,
    pub to: ProcessId,
    pub result: Result<Tally, Rejection>,
}

impl Ask {
    pub(crate) fn answer(&self, result: Result<Tally, Rejection>) -> Answer {
        Answer { wave: self.wave, from: self.to, to: self.from, result }
    }
}

impl Question {
    pub(super) fn own_part(self, keyspace: &Keyspace, table: &Table) -> Result<Tally, Fault> {
        let key = match self {
            Self::FirstKey => Keyspace::edge_key(table, Order::Ascending)?,
            Self::LastKey => Keyspace::edge_key(table, Order::Descending)?,
            Self::NumKeys => None,
        };
        Ok(Tally { key, count: keyspace.count() })
    }

    pub(super) fn combine(self, total: &mut Tally, part: Tally) {
        let keys = total.key.take().into_iter().chain(part.key);
        total.key = if self == Self::LastKey { keys.max() } else { keys.min() };
        total.count = total.count.saturating_add(part.count);
    }
}
