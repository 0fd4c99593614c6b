//! Requests for collections. Each names a random element, so that none is a write without effect.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::replies::Reply;
use crate::clients::redis::encode;
use crate::records::VALUE_BYTES;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    /// Of a field that is there.
    Hset,
    Hget,
    Lpush,
    Lpop,
    /// Of a new member.
    Sadd,
    /// Of a member that is there, with a new score.
    Zadd,
    /// LPUSH, and then RPOP.
    ListQueue,
    /// ZADD of a new member with the highest score, and then ZPOPMIN.
    SortedQueue,
}

/// Collections of one size, with a number each.
#[derive(Clone, Copy, PartialEq)]
pub struct Family {
    /// It tells the families apart.
    pub name: &'static str,
    pub count: u32,
    pub elements: u32,
    /// Whether all lie in the process of key 0. Otherwise each lies with the key of its number.
    pub share_a_process: bool,
}

/// So many bytes hold a key or a member.
type Word = std::io::Cursor<[u8; 48]>;

fn word(text: std::fmt::Arguments<'_>) -> Word {
    let mut word = Word::new([0; 48]);
    let _ = word.write_fmt(text);
    word
}

fn bytes(word: &Word) -> &[u8] {
    &word.get_ref()[..word.position() as usize]
}

impl Verb {
    pub fn replies(self) -> usize {
        match self {
            Self::ListQueue => 2,
            // The pop's array counts as a head and two parts.
            Self::SortedQueue => 4,
            _ => 1,
        }
    }

    pub fn accepts(self, number: u32, place: usize, reply: Reply<'_>) -> bool {
        match (self, place) {
            (Self::Hset | Self::Zadd, _) => reply == Reply::Integer(0),
            (Self::Sadd, _) | (Self::SortedQueue, 0) => reply == Reply::Integer(1),
            (Self::Lpush, _) | (Self::ListQueue, 0) => matches!(reply, Reply::Integer(1..)),
            (Self::Hget | Self::Lpop | Self::ListQueue, _) => matches!(reply, Reply::Bulk(value)
                if value.len() == VALUE_BYTES && value.starts_with(&number.to_le_bytes())),
            (Self::SortedQueue, 1) => reply == Reply::Array(2),
            (Self::SortedQueue, _) => matches!(reply, Reply::Bulk(_)),
        }
    }
}

impl Family {
    fn key(self, verb: Verb, number: u32) -> Word {
        let kind = match verb {
            Verb::Hset | Verb::Hget => 'h',
            Verb::Lpush | Verb::Lpop | Verb::ListQueue => 'l',
            Verb::Sadd => 's',
            Verb::Zadd | Verb::SortedQueue => 'z',
        };
        let tag = if self.share_a_process { 0 } else { number };
        word(format_args!("{{key:{tag:012}}}{}:{kind}{number}", self.name))
    }

    /// The write that puts this element in the collection on which the verb works.
    pub fn encode_fill(self, verb: Verb, number: u32, element: u32, request: &mut Vec<u8>) {
        let write = match verb {
            Verb::Hget => Verb::Hset,
            Verb::Lpop | Verb::ListQueue => Verb::Lpush,
            Verb::SortedQueue => Verb::Zadd,
            other => other,
        };
        self.encode_for(write, number, element.into(), request);
    }

    pub fn encode(self, verb: Verb, number: u32, request: &mut Vec<u8>) {
        /// It starts above every score of the filling.
        static SERIAL: AtomicU64 = AtomicU64::new(1 << 32);
        let element = match verb {
            Verb::Sadd => fastrand::u64(u64::from(self.elements)..),
            Verb::SortedQueue => SERIAL.fetch_add(1, Relaxed),
            _ => fastrand::u32(..self.elements).into(),
        };
        self.encode_for(verb, number, element, request);
    }

    fn encode_for(self, verb: Verb, number: u32, element: u64, out: &mut Vec<u8>) {
        let (key, name) = (self.key(verb, number), word(format_args!("{element:016x}")));
        let (key, name, mut value) = (bytes(&key), bytes(&name), [0; VALUE_BYTES]);
        fastrand::fill(&mut value);
        value[..size_of::<u32>()].copy_from_slice(&number.to_le_bytes());
        let score = if verb == Verb::SortedQueue { element } else { fastrand::u32(..).into() };
        let score = word(format_args!("{score}"));
        match verb {
            Verb::Hset => encode(out, &[b"HSET", key, name, &value]),
            Verb::Hget => encode(out, &[b"HGET", key, name]),
            Verb::Lpush | Verb::ListQueue => encode(out, &[b"LPUSH", key, &value]),
            Verb::Lpop => encode(out, &[b"LPOP", key]),
            Verb::Sadd => encode(out, &[b"SADD", key, name]),
            Verb::Zadd | Verb::SortedQueue => encode(out, &[b"ZADD", key, bytes(&score), name]),
        }
        match verb {
            Verb::ListQueue => encode(out, &[b"RPOP", key]),
            Verb::SortedQueue => encode(out, &[b"ZPOPMIN", key]),
            _ => {}
        }
    }
}
