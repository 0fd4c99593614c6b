//! The errors that a load's clients were told. They are figures, and do not end the load.

use std::cell::{Cell, OnceCell};

use bytes::Bytes;
use ringkv::Error;

use crate::clients::redis::Reply;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// The write may have taken effect, or may yet.
    Unknown,
    /// The request had no effect.
    Refused,
}

pub type Answer<T = Vec<Bytes>> = Result<T, Failure>;

#[derive(Default)]
pub struct Tally {
    unknown: Count,
    refused: Count,
}

#[derive(Default)]
struct Count {
    times: Cell<u64>,
    first: OnceCell<String>,
}

impl Tally {
    pub fn of_redis(&self, reply: Reply) -> Answer {
        reply.map_err(|error| self.add(error.starts_with("UNKNOWN"), error))
    }

    pub fn of_write<T>(&self, outcome: Result<T, Error>) -> Answer<T> {
        outcome.map_err(|error| self.add(matches!(error, Error::Unknown(_)), error.to_string()))
    }

    pub fn of_read<T>(&self, outcome: Result<T, Error>) -> Answer<T> {
        outcome.map_err(|error| self.add(false, error.to_string()))
    }

    pub fn unknown(&self) -> u64 {
        self.unknown.times.get()
    }

    pub fn refused(&self) -> u64 {
        self.refused.times.get()
    }

    /// The first error of each kind.
    pub fn examples(&self) -> Vec<&String> {
        [&self.unknown, &self.refused].iter().filter_map(|count| count.first.get()).collect()
    }

    fn add(&self, is_unknown: bool, error: String) -> Failure {
        let count = if is_unknown { &self.unknown } else { &self.refused };
        count.times.update(|times| times + 1);
        count.first.get_or_init(|| error);
        if is_unknown { Failure::Unknown } else { Failure::Refused }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_can_be_unknown() {
        let (tally, silence) = (Tally::default(), || Err::<(), _>(Error::Unknown(String::new())));
        assert_eq!(tally.of_redis(Err("UNKNOWN no answer".into())), Err(Failure::Unknown));
        assert_eq!(tally.of_redis(Err("TRYAGAIN busy".into())), Err(Failure::Refused));
        assert_eq!(tally.of_write(silence()), Err(Failure::Unknown));
        assert_eq!(tally.of_read(silence()), Err(Failure::Refused));
        assert_eq!((tally.unknown(), tally.refused()), (2, 2));
    }
}
