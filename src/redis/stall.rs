//! Tells when a client has kept its connection waiting for too long.

use std::time::Duration;

use ringkv_protocol::base::limits::{REDIS_HOG_PROGRESS_BYTES, REDIS_READER_PATIENCE};

use super::room::Patience;

const REVIEWS_PER_PATIENCE: u32 = 5;

/// It counts reviews, so that a busy connection need not read the clock.
pub(super) struct Stall {
    pub review_every: Duration,
    moved_since_review: bool,
    silent_reviews: u32,
    /// What the client has sent and read during `slow_reviews`.
    moved_bytes: usize,
    slow_reviews: u32,
}

/// How a connection stands at a review.
pub(super) struct Standing {
    /// And not for the ring, or for room.
    pub waits_for_client: bool,
    /// Nothing more happens until the client reads.
    pub is_blocked: bool,
    pub is_over_allowance: bool,
    pub others_wait: bool,
}

impl Stall {
    pub fn new(patience: Patience) -> Self {
        Self {
            review_every: patience.hog / REVIEWS_PER_PATIENCE,
            moved_since_review: false,
            silent_reviews: 0,
            moved_bytes: 0,
            slow_reviews: 0,
        }
    }

    pub fn moved(&mut self, bytes: usize) {
        self.moved_since_review |= bytes > 0;
        self.moved_bytes = self.moved_bytes.saturating_add(bytes);
    }

    /// Says whether the connection should be closed.
    pub fn review(&mut self, standing: Standing) -> bool {
        let Standing { waits_for_client, is_blocked, is_over_allowance, others_wait } = standing;
        let is_silent = !std::mem::take(&mut self.moved_since_review) && waits_for_client;
        self.silent_reviews = if is_silent && is_blocked { self.silent_reviews + 1 } else { 0 };
        if !is_over_allowance || self.moved_bytes >= REDIS_HOG_PROGRESS_BYTES {
            (self.moved_bytes, self.slow_reviews) = (0, 0);
        } else if waits_for_client {
            self.slow_reviews = self.slow_reviews.saturating_add(1);
        }
        let is_hog = waits_for_client && others_wait && self.slow_reviews > REVIEWS_PER_PATIENCE;
        is_hog || self.review_every * self.silent_reviews >= REDIS_READER_PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second in which a client that moves so many bytes in each is closed.
    fn closed_in(bytes: usize, is_blocked: bool, others_wait: bool) -> Option<u32> {
        let mut stall = Stall::new(Patience::default());
        (1..100).find(|_| {
            stall.moved(bytes);
            let (waits_for_client, is_over_allowance) = (true, true);
            stall.review(Standing { waits_for_client, is_blocked, is_over_allowance, others_wait })
        })
    }

    #[test]
    fn a_slow_client_is_closed_only_while_others_wait_and_a_silent_one_in_the_end() {
        assert_eq!(closed_in(1000, true, true), Some(6));
        assert_eq!(closed_in(300_000, true, true), None);
        assert_eq!(closed_in(1, true, false), None);
        assert_eq!(closed_in(0, true, false), Some(30));
        assert_eq!(closed_in(0, false, false), None);
    }
}
