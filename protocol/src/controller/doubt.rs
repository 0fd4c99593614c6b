//! The attempts of a request that were sent and not rejected. Any of them may yet take effect.

#[derive(Default)]
pub(super) struct Doubt {
    /// A bit for each attempt, the lowest for the latest.
    recent: u64,
    /// One that has dropped out of those stays in doubt.
    older: bool,
}

impl Doubt {
    pub fn remains(&self) -> bool {
        self.recent != 0 || self.older
    }

    pub fn add(&mut self, was_sent: bool) {
        self.older |= self.recent.leading_zeros() == 0;
        self.recent = self.recent << 1 | u64::from(was_sent);
    }

    /// For the rejection of the attempt that this many others have followed.
    pub fn clear(&mut self, followers: u32) {
        self.recent &= !1u64.checked_shl(followers).unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_rejection_clears_an_attempt_however_often_that_comes() {
        let mut doubt = Doubt::default();
        [true, false, true].into_iter().for_each(|was_sent| doubt.add(was_sent));
        [0, 0, 1, 64].into_iter().for_each(|followers| doubt.clear(followers));
        assert!(doubt.remains());
        doubt.clear(2);
        assert!(!doubt.remains());
        (0..=64).for_each(|attempt| doubt.add(attempt == 0));
        (0..=64).for_each(|followers| doubt.clear(followers));
        assert!(doubt.remains());
    }
}
