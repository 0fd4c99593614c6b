//! The requests, built without allocating, and the replies that they must get.

use fastrand::Rng;

use super::elements::{Family, Verb};
use super::ledger::Stamp;
use super::replies::Reply;
use crate::records::VALUE_BYTES;

const GET: &[u8] = b"*2\r\n$3\r\nGET\r\n$16\r\nkey:";
const SET: &[u8] = b"*3\r\n$3\r\nSET\r\n$16\r\nkey:";
const VALUE_LENGTH: &[u8] = b"$100\r\n";
const WAIT: &[u8] = b"*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Get,
    Set,
    /// SET and `WAIT 1 0`, which answers once a replica has the write.
    SetAndWait,
    /// Its keys are the numbers of these collections.
    On(Family, Verb),
}

impl Operation {
    pub fn replies(self) -> usize {
        match self {
            Self::Get | Self::Set => 1,
            Self::SetAndWait => 2,
            Self::On(_, verb) => verb.replies(),
        }
    }

    pub fn stores_a_string(self) -> bool {
        matches!(self, Self::Set | Self::SetAndWait)
    }

    pub fn encode(self, key: u32, stamp: Stamp, request: &mut Vec<u8>) {
        if let Self::On(family, verb) = self {
            return family.encode(verb, key, request);
        }
        request.extend_from_slice(if self == Self::Get { GET } else { SET });
        request.extend_from_slice(&digits(key));
        request.extend_from_slice(b"\r\n");
        if self != Self::Get {
            request.extend_from_slice(VALUE_LENGTH);
            request.extend_from_slice(&value(key, stamp));
            request.extend_from_slice(b"\r\n");
        }
        if self == Self::SetAndWait {
            request.extend_from_slice(WAIT);
        }
    }

    /// `place` counts the replies to this one operation.
    pub fn accepts(self, key: u32, place: usize, reply: Reply<'_>) -> bool {
        match (self, place) {
            (Self::On(_, verb), _) => verb.accepts(key, place, reply),
            (Self::Get, _) => matches!(reply, Reply::Bulk(value)
                if value.len() == VALUE_BYTES && value.starts_with(&key.to_le_bytes())),
            (Self::Set, _) | (Self::SetAndWait, 0) => reply == Reply::Status(b"OK"),
            (Self::SetAndWait, _) => matches!(reply, Reply::Integer(1..)),
        }
    }
}

fn digits(mut key: u32) -> [u8; 12] {
    let mut digits = [b'0'; 12];
    for digit in digits.iter_mut().rev() {
        *digit += (key % 10) as u8;
        key /= 10;
    }
    digits
}

/// The key's number, the stamp, and random bytes that follow from both.
fn value(key: u32, stamp: Stamp) -> [u8; VALUE_BYTES] {
    let (mut value, seed) = ([0; VALUE_BYTES], u64::from(stamp) << 32 | u64::from(key));
    let (head, rest) = value.split_at_mut(size_of::<u64>());
    head.copy_from_slice(&seed.to_le_bytes());
    Rng::with_seed(seed).fill(rest);
    value
}

/// Nothing, unless it is a whole value of this key.
pub fn stamp_of(key: u32, held: &[u8]) -> Option<Stamp> {
    let stamp = (u64::from_le_bytes(*held.first_chunk()?) >> 32) as Stamp;
    (held == value(key, stamp)).then_some(stamp)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::redis::encode;
    use crate::records;

    #[test]
    fn requests_are_those_of_the_general_encoder() {
        let (key, mut ours, mut general) = (records::key(90_210), Vec::new(), Vec::new());
        Operation::Get.encode(90_210, 3, &mut ours);
        Operation::SetAndWait.encode(90_210, 3, &mut ours);
        encode(&mut general, &[b"GET", key.as_bytes()]);
        encode(&mut general, &[b"SET", key.as_bytes(), &value(90_210, 3)]);
        encode(&mut general, &[b"WAIT", b"1", b"0"]);
        assert_eq!(ours, general);
    }

    #[test]
    fn a_value_belongs_to_one_key() {
        let mut held = value(7, 3);
        assert_eq!(
            [7, 8].map(|it| Operation::Get.accepts(it, 0, Reply::Bulk(&held))),
            [true, false]
        );
        assert_eq!([7, 8].map(|it| stamp_of(it, &held)), [Some(3), None]);
        held[50] ^= 1;
        assert_eq!(stamp_of(7, &held), None);
    }

    #[test]
    fn a_nil_an_error_and_a_wait_for_no_replica_are_refused() {
        assert!(!Operation::Get.accepts(7, 0, Reply::Other));
        assert!(!Operation::Set.accepts(7, 0, Reply::Other));
        let waits = [0, 1, 2].map(|it| Operation::SetAndWait.accepts(7, 1, Reply::Integer(it)));
        assert_eq!(waits, [false, true, true]);
    }
}
