//! The keys and values of every load, and how keys are picked.

use std::io::Write;

use anyhow::{Result, ensure};
use fastrand::Rng;

pub const VALUE_BYTES: usize = 100;
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime above any number of keys, so that multiplying by it shuffles them.
const SCATTER: u64 = 2_654_435_761;

pub fn key(index: u64) -> String {
    format!("key:{index:012}")
}

/// It names its key, and `stamp` tells it from the key's other values. The rest is random text,
/// so that compression flatters nobody.
pub fn value(index: u64, stamp: u64) -> Vec<u8> {
    let mut value = Vec::with_capacity(VALUE_BYTES + 8);
    let _ = write!(value, "{index:012}");
    let mut rng = Rng::with_seed(stamp ^ index.rotate_left(32));
    while value.len() < VALUE_BYTES {
        value.extend(rng.u64(..).to_le_bytes().map(|byte| b'0' + byte % 64));
    }
    value.truncate(VALUE_BYTES);
    value
}

pub fn check_value(index: u64, value: Option<&[u8]>) -> Result<()> {
    let owner = |value: &[u8]| str::from_utf8(value.get(..12)?).ok()?.parse().ok();
    let found: Option<u64> = value.filter(|it| it.len() == VALUE_BYTES).and_then(owner);
    ensure!(found == Some(index), "{} is missing or has a wrong value", key(index));
    Ok(())
}

pub enum Picker {
    Uniform(u64),
    /// The running sums of the ranks' weights.
    Zipfian(Vec<f64>),
}

impl Picker {
    pub fn zipfian(keys: u64) -> Self {
        let sums = (1..=keys).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        Self::Zipfian(sums.collect())
    }

    pub fn pick(&self, rng: &mut Rng) -> u64 {
        match self {
            Self::Uniform(keys) => rng.u64(..keys),
            Self::Zipfian(sums) => {
                let point = rng.f64() * sums[sums.len() - 1];
                sums.partition_point(|&sum| sum < point) as u64 * SCATTER % sums.len() as u64
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_belongs_to_one_key() {
        assert!(check_value(7, Some(&value(7, 1))).is_ok());
        assert!(check_value(8, Some(&value(7, 1))).is_err());
        assert!(check_value(7, None).is_err());
        assert_ne!(value(7, 1), value(7, 2));
    }

    #[test]
    fn the_hottest_of_a_thousand_keys_gets_an_eighth() {
        let (picker, mut rng) = (Picker::zipfian(1000), Rng::with_seed(1));
        let hits = (0..20_000).filter(|_| picker.pick(&mut rng) == 0).count();
        assert!((2400..2800).contains(&hits), "{hits}");
    }
}
