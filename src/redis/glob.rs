//! Redis's patterns. All ways of matching advance together, so a key costs time in proportion to
//! its length, whatever the pattern.

use bytes::Bytes;
use ringkv_protocol::base::limits::REDIS_MAX_PATTERN_BYTES;

use super::reply::{Answer, Reply};

/// Bit `n` stands for "the first `n` elements have matched".
type States = [u64; REDIS_MAX_PATTERN_BYTES / 64 + 1];

pub(super) struct Glob {
    /// What stands before the first wildcard.
    pub prefix: Bytes,
    /// For each byte, the states whose next element takes it.
    advances: Vec<States>,
    /// The states at a star, which take any byte and stay.
    stays: States,
    elements: usize,
}

impl Glob {
    pub fn new(mut pattern: &[u8]) -> Answer<Self> {
        let mut prefix = Vec::new();
        while !matches!(pattern.first(), Some(b'*' | b'?' | b'['))
            && let [b'\\', byte, rest @ ..] | [byte, rest @ ..] = pattern
        {
            prefix.push(*byte);
            pattern = rest;
        }
        if pattern.len() > REDIS_MAX_PATTERN_BYTES {
            return Err(Reply::error(format!(
                "ERR the pattern has over {REDIS_MAX_PATTERN_BYTES} bytes from its first wildcard \
                 on; shorten it"
            )));
        }
        let (advances, stays) = (vec![States::default(); 256], States::default());
        let mut glob = Self { prefix: prefix.into(), advances, stays, elements: 0 };
        loop {
            let (word, bit) = (glob.elements / 64, 1 << (glob.elements % 64));
            let mut takes = [false; 256];
            pattern = match pattern {
                [] => return Ok(glob),
                [b'*', rest @ ..] => {
                    glob.stays[word] |= bit;
                    pattern = rest;
                    continue;
                }
                [b'?', rest @ ..] => {
                    takes.fill(true);
                    rest
                }
                [b'[', rest @ ..] => class(rest, &mut takes),
                [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                    takes[usize::from(*byte)] = true;
                    rest
                }
            };
            for (states, _) in glob.advances.iter_mut().zip(takes).filter(|(_, taken)| *taken) {
                states[word] |= bit;
            }
            glob.elements += 1;
        }
    }

    pub fn matches(&self, key: &[u8]) -> bool {
        let Some(rest) = key.strip_prefix(&self.prefix[..]) else { return false };
        let (mut states, last) = (States::default(), self.elements / 64);
        states[0] = 1;
        for &byte in rest {
            let mut carry = 0;
            for (word, state) in states[..=last].iter_mut().enumerate() {
                let advancing = *state & self.advances[usize::from(byte)][word];
                *state = (*state & self.stays[word]) | (advancing << 1) | carry;
                carry = advancing >> 63;
            }
        }
        states[last] & (1 << (self.elements % 64)) != 0
    }
}

/// Returns what follows the class. One that is not closed ends with the pattern.
fn class<'a>(pattern: &'a [u8], takes: &mut [bool; 256]) -> &'a [u8] {
    let (mut pattern, listed) =
        pattern.strip_prefix(b"^").map_or((pattern, true), |it| (it, false));
    takes.fill(!listed);
    loop {
        let (a, b, rest) = match pattern {
            [] => return pattern,
            [b']', rest @ ..] => return rest,
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            [a, b'-', b, rest @ ..] => (a, b, rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        takes[usize::from(*a.min(b))..=usize::from(*a.max(b))].fill(listed);
        pattern = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_pattern_of_stars_meets_the_longest_key() {
        let glob = Glob::new(format!("{}*b", "*a".repeat(127)).as_bytes()).unwrap();
        assert!(!glob.matches(&[b'a'; 1 << 16]));
        assert!(glob.matches(format!("{}b", "a".repeat(127)).as_bytes()));
        assert!(!glob.matches(format!("{}b", "a".repeat(126)).as_bytes()));
        assert!(Glob::new(&[b'?'; 256]).unwrap().matches(&[0; 256]));
        assert!(Glob::new(&[b'?'; 257]).is_err());
    }
}
