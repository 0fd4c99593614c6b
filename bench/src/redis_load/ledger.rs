//! The order in which one load's writes were sent and answered.

/// Names a pipeline, and is in the values that it writes. Later pipelines have higher ones.
pub type Stamp = u32;

/// The stamp of the values that are stored before any load.
pub const FILL: Stamp = 0;

pub struct Ledger {
    /// It is random, so that a value from an earlier load does not pass for one of this load.
    first: Stamp,
    /// For each key, the last pipeline that wrote it.
    last_sent: Vec<Stamp>,
    /// For each pipeline, the last one that was sent before it was answered.
    overlaps_until: Vec<Stamp>,
}

impl Ledger {
    pub fn new(keys: u32) -> Self {
        let first = fastrand::u32(FILL + 1..Stamp::MAX / 2);
        Self { first, last_sent: vec![FILL; keys as usize], overlaps_until: Vec::new() }
    }

    pub fn begin(&mut self) -> Stamp {
        self.overlaps_until.push(Stamp::MAX);
        self.latest()
    }

    pub fn write(&mut self, key: u32, stamp: Stamp) {
        self.last_sent[key as usize] = stamp;
    }

    pub fn end(&mut self, stamp: Stamp) {
        self.overlaps_until[(stamp - self.first) as usize] = self.latest();
    }

    pub fn was_written(&self, key: u32) -> bool {
        self.last_sent[key as usize] != FILL
    }

    /// A write may be the last one unless another was sent after it was answered.
    pub fn may_be_last(&self, key: u32, stamp: Stamp) -> bool {
        let last = self.last_sent[key as usize];
        (self.first..=last).contains(&stamp)
            && self.overlaps_until[(stamp - self.first) as usize] >= last
    }

    fn latest(&self) -> Stamp {
        self.first + self.overlaps_until.len() as Stamp - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_that_nothing_followed_may_remain() {
        let mut ledger = Ledger::new(2);
        let early = ledger.begin();
        ledger.write(1, early);
        ledger.end(early);
        let together = [ledger.begin(), ledger.begin()];
        for stamp in together {
            ledger.write(1, stamp);
            ledger.end(stamp);
        }
        let stamps = [FILL, early, together[0], together[1], ledger.begin()];
        assert_eq!(stamps.map(|it| ledger.may_be_last(1, it)), [false, false, true, true, false]);
        assert_eq!([0, 1].map(|key| ledger.was_written(key)), [false, true]);
    }
}
