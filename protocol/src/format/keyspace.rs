//! What a storage process keeps in its checkpoints and its log.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Conclusion, Enclosure, Handover, History, Ledger, Op, Parcel, ParcelId, Prepare, Rules,
    Sessions, Shipment, Tag, Tenure, TransactionId, Version,
};
use crate::ProcessId;
use crate::base::interval::Interval;
use crate::base::time::WallMillis;

/// The part of a storage process's state that is not in its table.
#[derive(Clone, Debug, Default, Deserialize)]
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
    /// This field and those after it come last, because in the first version they take no bytes.
    pub(crate) rules: Rules,
    pub(crate) expired_through: Horizon,
    /// Shared, because a transaction copies all of this to be able to roll back.
    #[serde(deserialize_with = "none_if_absent")]
    pub(crate) sessions: Arc<Sessions>,
    #[serde(deserialize_with = "none_if_absent")]
    pub(crate) ledger: Arc<Ledger>,
    #[serde(deserialize_with = "none_if_absent")]
    pub(crate) history: History,
    #[serde(deserialize_with = "none_if_absent")]
    pub(crate) expiring: Expiring,
}

/// Those of the counted keys that have a deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Expiring {
    pub keys: u64,
    /// Their sum.
    pub deadlines: u128,
}

impl Serialize for Keyspace {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self {
            count,
            version,
            flushed_at,
            sweep_from,
            tenure,
            rules,
            expired_through,
            sessions,
            ledger,
            history,
            expiring,
        } = self;
        let front = (count, version, flushed_at, sweep_from, tenure, rules);
        if rules.version > Version::FIRST && expiring.keys > 0 {
            let rest = (true, sessions, true, ledger, true, history, true, expiring);
            (front, expired_through.0, rest).serialize(serializer)
        } else if history.start > 0 || !history.watched.is_empty() {
            let rest = (true, sessions, true, ledger, true, history);
            (front, expired_through.0, rest).serialize(serializer)
        } else if **ledger != Ledger::default() {
            (front, expired_through.0, true, sessions, true, ledger).serialize(serializer)
        } else if **sessions == Sessions::default() {
            (front, expired_through).serialize(serializer)
        } else {
            (front, expired_through.0, true, sessions).serialize(serializer)
        }
    }
}

/// The flag tells a field that is absent from one that cannot be read.
fn none_if_absent<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    struct Flagged<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Flagged<T> {
        type Value = Option<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("nothing, or a flag and a field")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
            fields.next_element::<bool>().map_or(Ok(None), |_| fields.next_element())
        }
    }

    Ok(deserializer.deserialize_tuple(2, Flagged(PhantomData))?.unwrap_or_default())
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
    /// Removes keys whose deadline has passed, and the receipts of lapsed sessions.
    Reap,
    /// The giver, which is this process, takes its order's next parcel out of its table.
    Seal(ProcessId, Handover),
    /// The taker accepts or refuses a parcel, for good.
    Decide(Arc<Parcel>),
    /// The giver drops a parcel that was accepted, or takes a refused one back.
    Settle {
        id: ParcelId,
        accepted: bool,
    },
    /// The entries after this one follow the rules of this version.
    SwitchRules(Version),
    /// Declares the keys whose deadline has passed gone, and leaves their rows to the reaper.
    DeclareExpired,
    /// Like [`Command::Ops`], unless a write with this tag has been here before.
    Once(Tag, Vec<Op>),
    /// Votes on this process's part of a transaction. With "yes" it keeps the part's locks and effects.
    Prepare(Box<Prepare>),
    /// Votes against a part that has not come yet, so that it never runs.
    Fence(TransactionId),
    Conclude(Vec<(TransactionId, Conclusion)>),
    /// Removes those of the keys whose deadline has passed by this time.
    RemoveExpired(Vec<Bytes>, WallMillis),
    /// Like [`Command::Decide`], with what goes along with the keys.
    DecideWith(Arc<Parcel>, Box<Enclosure>),
    /// The taker keeps the rows, if they follow those that it has.
    Stage(Box<Shipment>),
    /// Records the changes of these keys from now on, in a history of about so many bytes.
    Watch {
        interval: Interval,
        kept_bytes: u64,
    },
    /// Stops recording the spans that start at these keys.
    Unwatch(Vec<Bytes>),
}
