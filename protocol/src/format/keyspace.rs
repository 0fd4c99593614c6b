//! What a storage process keeps in its checkpoints and its log.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Handover, Op, Parcel, ParcelId, Rules, Tenure, Version};
use crate::ProcessId;
use crate::base::time::WallMillis;

/// The part of a storage process's state that is not in its table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keyspace {
    pub(crate) count: u64,
    /// Rises with every change to a key.
    pub(crate) version: u64,
    /// Records older than this version were flushed, and only wait to be swept away.
    pub(crate) flushed_at: u64,
    /// The key at which that sweep goes on.
    pub(crate) sweep_from: Option<Bytes>,
    /// Only on an ordered ring.
    pub(crate) tenure: Option<Box<Tenure>>,
    /// This field and the next come last, because in the first version they take no bytes.
    pub(crate) rules: Rules,
    pub(crate) expired_through: Horizon,
}

/// Keys with a deadline up to this one are gone, whatever a later leader's clock says. It is 0, and
/// takes no bytes, once they have been reaped.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Horizon(pub WallMillis);

impl Serialize for Horizon {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0 == 0 { serializer.serialize_unit() } else { self.0.serialize(serializer) }
    }
}

impl<'de> Deserialize<'de> for Horizon {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(WallMillis::deserialize(deserializer).unwrap_or(0)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Runs in order, with nothing in between.
    Ops(Vec<Op>),
    /// Removes keys whose deadline has passed.
    Reap,
    /// The giver, which is this process, takes its order's next parcel out of its table.
    Seal(ProcessId, Handover),
    /// The taker accepts or refuses a parcel, for good.
    Decide(Arc<Parcel>),
    /// The giver drops a parcel that was accepted, or takes a refused one back.
    Settle { id: ParcelId, accepted: bool },
    /// The entries after this one follow the rules of this version.
    SwitchRules(Version),
    /// Declares the keys whose deadline has passed gone, and leaves their rows to the reaper.
    DeclareExpired,
}
