//! What the processes of an ordered ring store and say while keys change hands.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Entry, Items, Rejection};
use crate::ProcessId;
use crate::base::interval::Interval;

/// An order to give keys to a neighbour, or to a free process that thereby becomes the successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    /// The epoch at which it was given.
    pub order: u64,
    pub to: ProcessId,
    pub side: Side,
    /// How many. With `None` it gives its whole interval, and becomes free.
    pub keys: Option<u64>,
    pub storage_factor: u64,
}

/// The end of its interval from which a process gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Low,
    High,
}

/// A process's number of keys. Of two counts, the one from later in its log is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub process: ProcessId,
    pub applied: u64,
    pub keys: u64,
}

/// From the process that gave: the order is done with, and this is what it still owns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HandedOver {
    pub from: ProcessId,
    pub order: u64,
    pub kept: Option<Interval>,
    pub counts: Vec<Count>,
}

/// An order and a number within it. Those that one process gives or takes only ever rise.
pub type ParcelId = (u64, u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// `None` for a free process.
    pub interval: Option<Interval>,
    /// The owner of the keys after its interval, and after what it has sealed.
    pub successor: Option<ProcessId>,
    /// The process that it last gave keys to, which the map may not know yet.
    pub heir: Option<ProcessId>,
    pub giving: Giving,
    pub sealed: Option<Sealed>,
    /// The latest parcel that it was offered, and whether it accepted.
    pub decided: (ParcelId, bool),
    /// The keyspace's version when keys last arrived. What became of missing ones before is unknown.
    pub(crate) arrived_at: u64,
}

/// How far the latest order has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Giving {
    pub order: u64,
    pub(crate) parcels: u64,
    pub(crate) keys: u64,
    pub is_done: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed {
    pub id: ParcelId,
    pub to: ProcessId,
    pub interval: Interval,
    pub(crate) side: Side,
    pub(crate) is_last: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parcel {
    pub id: ParcelId,
    pub from: ProcessId,
    pub interval: Interval,
    /// The owner of the keys after it.
    pub successor: Option<ProcessId>,
    /// The giver's. Versions only rise for a key, wherever it lives, or WATCH could miss a change.
    pub(crate) version: u64,
    /// The taker refuses it rather than hold more keys than this.
    pub(crate) most: u64,
    pub entries: Vec<Entry>,
}

/// What goes along with a parcel from the second version on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enclosure {
    /// Those of its keys, which they keep at their next owner.
    pub(crate) versions: Vec<u64>,
    /// What the giver records of its interval, in a history of so many bytes. The taker goes on with it.
    pub(crate) watched: Vec<Interval>,
    pub(crate) kept_bytes: u64,
}

/// Some rows of a parcel's collections. All of them go to the taker before the parcel is offered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shipment {
    pub id: ParcelId,
    pub from: ProcessId,
    /// How many of the parcel's collections have rows of their own.
    pub(crate) collections: u64,
    /// The last row of the shipment before it. A row's key begins with its collection's place, as 8 bytes.
    pub(crate) after: Bytes,
    pub(crate) rows: Items,
    pub(crate) is_last: bool,
}

/// What a taker has of a parcel's rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Staging {
    pub id: ParcelId,
    /// The collections have this generation and those after it.
    pub first_generation: u64,
    pub collections: u64,
    /// The last row that has come, or `None` once all have.
    pub after: Option<Bytes>,
}

/// The answer to an offer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub to: ProcessId,
    pub id: ParcelId,
    /// Whether the parcel was accepted, and the taker's keys after that.
    pub result: Result<(bool, Count), Rejection>,
}
