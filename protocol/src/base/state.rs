//! The life of a node and of a replica.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Where a node, or a replica of a storage process, stands in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// Receiving its data.
    Joining,
    /// Holding its data, and voting.
    Available,
    /// On its way out, and serving until others have its data.
    Leaving,
    /// Out for good.
    Gone,
}

impl State {
    /// Moves on to `next` if that is a legal transition, and says whether it was.
    pub(crate) fn advance(&mut self, next: Self) -> bool {
        let legal = matches!(
            (*self, next),
            (Self::Joining, Self::Available)
                | (Self::Joining | Self::Available, Self::Leaving)
                | (Self::Leaving, Self::Gone)
        );
        if legal {
            *self = next;
        }
        legal
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Joining => "joining",
            Self::Available => "available",
            Self::Leaving => "leaving",
            Self::Gone => "gone",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;

    #[test]
    fn only_four_transitions_are_legal() {
        let states = [Joining, Available, Leaving, Gone];
        let mut legal = Vec::new();
        for (from, to) in itertools::iproduct!(states, states) {
            let mut state = from;
            if state.advance(to) {
                legal.push((from, state));
            } else {
                assert_eq!(state, from);
            }
        }
        assert_eq!(
            legal,
            [(Joining, Available), (Joining, Leaving), (Available, Leaving), (Leaving, Gone)]
        );
    }
}
