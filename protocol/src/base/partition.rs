//! From a key to its storage process.

use crc::{CRC_16_XMODEM, Crc, Table};

use crate::{Partition, ProcessId};

/// Redis Cluster has 2^14 slots.
pub const SLOT_BITS: u32 = 14;

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The key's Redis Cluster slot.
pub fn slot(key: &[u8]) -> u16 {
    CRC16.checksum(tag(key).unwrap_or(key)) % (1 << SLOT_BITS)
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
fn tag(key: &[u8]) -> Option<&[u8]> {
    // This search takes a word at a time, and most keys have no tag.
    key.contains(&b'{').then_some(())?;
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let length = rest.iter().position(|&byte| byte == b'}')?;
    (length > 0).then(|| &rest[..length])
}

impl Partition {
    /// For a ring that is not ordered.
    pub(crate) fn process_of(self, key: &[u8], m: u32) -> ProcessId {
        if self == Self::Sum { by_sum(key, m) } else { by_slot(key, m) }
    }
}

fn by_slot(key: &[u8], m: u32) -> ProcessId {
    u32::from(slot(key)) >> (SLOT_BITS - m)
}

fn by_sum(key: &[u8], m: u32) -> ProcessId {
    key.iter().fold(0u32, |sum, &byte| sum.wrapping_add(byte.into())) % (1 << m)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot(b"123456789"), 0x31C3);
        assert_eq!(slot(b"foo"), 12182);
        assert_eq!(slot(b""), 0);
        assert_eq!(by_slot(b"foo", 6), 12182 >> 8);
        assert_eq!(by_slot(b"foo", 0), 0);
    }

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(tag(b"{user}.name"), Some(&b"user"[..]));
        assert_eq!(tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(tag(b"a{}{b}"), None);
        assert_eq!(tag(b"a}{b"), None);
    }

    #[test]
    fn the_sum_ignores_the_order_of_bytes() {
        assert_eq!(by_sum(b"ab", 3), (97 + 98) % 8);
        assert_eq!(by_sum(b"ba", 3), by_sum(b"ab", 3));
        assert_eq!(by_sum(b"", 3), 0);
    }
}
