//! When to try a rejected request again, and what to say after giving up.

use std::time::Duration;

use crate::base::limits::MAX_RETRY_PAUSE;
use crate::format::Rejection;
use crate::{Error, GroupId, PeerId};

const LOCKED: &str = "transactions kept its keys locked; if that lasts, one of them waits for a \
                      process that is down, so check `status`";

/// Whether a request failed for some of its keys, and not for its process.
pub fn met_locked_keys(error: &Error) -> bool {
    matches!(error, Error::Unavailable { cause, .. } if cause == LOCKED)
}

impl Rejection {
    pub(crate) fn leader(&self) -> Option<PeerId> {
        if let Self::LeaderIs(node) = *self { Some(node) } else { None }
    }

    /// A first pointer to the leader is followed at once. Otherwise the pauses double.
    pub(crate) fn pause_before_retry(&self, attempts: u32) -> Duration {
        match self {
            Self::LeaderIs(_) if attempts <= 2 => Duration::ZERO,
            _ => Duration::from_millis(1 << attempts.min(10)).min(MAX_RETRY_PAUSE),
        }
    }
}

impl Error {
    /// For a group that did not serve a request in time, after this last word from it.
    pub(crate) fn unavailable(group: GroupId, last: Option<&Rejection>) -> Self {
        let cause = match last {
            Some(Rejection::Busy) => return Self::Busy,
            Some(Rejection::NoMajority) => {
                "a majority of its replicas are down or cut off; bring their nodes back"
            }
            Some(Rejection::NotHere) => "none of its replicas could be reached; check `status`",
            Some(Rejection::Elsewhere(_)) => {
                "keys are on their way to another process, and did not arrive in time; check `status`"
            }
            Some(Rejection::Locked) => LOCKED,
            Some(Rejection::Forgotten(_)) => {
                "it refuses the time of this controller's clock; check the clocks"
            }
            Some(_) => "it has no leader that can be reached; check `status`, and try again",
            None => "it did not answer in time; check `status`, or allow more time",
        };
        let process = match group {
            GroupId::Process(process) => Some(process),
            GroupId::Map => None,
        };
        Self::Unavailable { process, cause: cause.into() }
    }
}
