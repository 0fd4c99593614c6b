//! Numbered keys, with values that no store can compress and any reader can check.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::clients::redis::encode;
use crate::records::VALUE_BYTES;

pub const MIB: usize = 1 << 20;
/// The stamp of the values with which a ring is filled.
pub const FIRST: u64 = 0;
/// A value starts with the seed of its other bytes, so none is shorter.
pub const SEED_BYTES: usize = 8;
/// Enough to meet every process.
pub const SAMPLE_KEYS: u64 = 1000;

#[derive(Clone, Copy)]
pub struct Dataset<'a> {
    pub prefix: &'a str,
    pub keys: u64,
    pub value_bytes: usize,
}

impl Dataset<'_> {
    pub fn small_values(keys: u64) -> Self {
        Self::new(keys, VALUE_BYTES)
    }

    pub fn new(keys: u64, value_bytes: usize) -> Self {
        Self { prefix: "key:", keys, value_bytes }
    }

    /// Of all keys and values.
    pub fn megabytes(self) -> f64 {
        self.keys as f64 * (self.key(0).len() + self.value_bytes) as f64 / 1e6
    }

    pub fn key(self, index: u64) -> String {
        format!("{}{index:012}", self.prefix)
    }

    /// `stamp` tells it from the key's other values.
    pub fn value(self, index: u64, stamp: u64) -> Vec<u8> {
        self.grow(index, Rng::with_seed(stamp ^ index.rotate_left(32)).u64(..).to_le_bytes())
    }

    /// It must be a whole value of this key, with any stamp.
    pub fn check(self, index: u64, value: Option<&[u8]>) -> Result<()> {
        let expected = value.and_then(|it| it.first_chunk()).map(|&seed| self.grow(index, seed));
        let is_right = expected.is_some() && expected.as_deref() == value;
        ensure!(is_right, "{} is missing or has a wrong value", self.key(index));
        Ok(())
    }

    pub fn shuffled(self) -> impl Iterator<Item = u64> + use<> {
        let mut order: Vec<u32> = (0..self.keys as u32).collect();
        fastrand::shuffle(&mut order);
        order.into_iter().map(u64::from)
    }

    /// Evenly spaced indexes.
    pub fn sample(self) -> impl Iterator<Item = u64> + use<> {
        (0..self.keys).step_by(self.keys.div_ceil(SAMPLE_KEYS) as usize)
    }

    pub fn get(self, index: u64, request: &mut Vec<u8>) {
        encode(request, &[b"GET", self.key(index).as_bytes()]);
    }

    pub fn set(self, index: u64, stamp: u64, request: &mut Vec<u8>) {
        encode(request, &[b"SET", self.key(index).as_bytes(), &self.value(index, stamp)]);
    }

    fn grow(self, index: u64, seed: [u8; SEED_BYTES]) -> Vec<u8> {
        let mut value = vec![0; self.value_bytes];
        value[..SEED_BYTES].copy_from_slice(&seed);
        Rng::with_seed(u64::from_le_bytes(seed) ^ index).fill(&mut value[SEED_BYTES..]);
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_value_of_the_key_passes() {
        let data = Dataset::small_values(10);
        let mut value = data.value(7, 1);
        assert!(data.check(7, Some(&value)).is_ok());
        assert!(data.check(8, Some(&value)).is_err());
        assert!(data.check(7, Some(&value[..99])).is_err());
        assert!(data.check(7, None).is_err());
        value[50] ^= 1;
        assert!(data.check(7, Some(&value)).is_err());
    }

    #[test]
    fn a_shuffle_has_every_key_once() {
        let mut order: Vec<_> = Dataset::small_values(1000).shuffled().collect();
        assert!(!order.is_sorted());
        order.sort_unstable();
        assert!(order.into_iter().eq(0..1000));
    }
}
