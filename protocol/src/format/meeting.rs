//! What empty nodes say to each other, to choose the one that makes their ring.

use serde::{Deserialize, Serialize};

/// A `run` is a random number that lasts until its node's controller ends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Meeting {
    /// The sender knows of no ring. `names_you` says whether its `--join` leads to the receiver.
    Waiting {
        run: u64,
        names_you: bool,
    },
    /// Asks that run of the receiver for leave to make the ring.
    Claim {
        number: u64,
        run: u64,
    },
    Granted {
        number: u64,
    },
}
