//! Time, as the machines are told it.

use std::time::Duration;

/// A reading of a monotonic clock that runs through suspension. Its origin means nothing.
pub type Moment = Duration;
/// Milliseconds since the Unix epoch. Expiry depends on it, and how long a write is remembered.
pub type WallMillis = u64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub mono: Moment,
    pub wall: WallMillis,
}

/// The earliest of the moments that are set.
pub fn earliest(moments: impl IntoIterator<Item = Option<Moment>>) -> Option<Moment> {
    moments.into_iter().flatten().min()
}
