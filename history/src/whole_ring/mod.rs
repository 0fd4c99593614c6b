//! Whether answers about the whole ring agree with what some [`Writer`]s were doing meanwhile.
//!
//! The ring may hold other keys, outside [`PREFIX`]. In a list they only use up the limit, so an
//! edge key that is another's says just that no writer's key lies beyond it. A count comes with
//! bounds on their number. Counts and edge keys are thus checked best where writers are alone.

mod claim;
mod exact;
#[cfg(test)]
mod tests;
mod writer;

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use ringkv_protocol::base::range::Range;

use self::claim::Claim;
pub use self::exact::check_exact;
pub use self::writer::{PREFIX, Writer};

/// The times of answers and writers are read off one clock. A call that failed is left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub start: Duration,
    /// For a range, any time from the arrival of its first entry on. The earlier, the sharper.
    pub end: Duration,
    pub shown: Shown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shown {
    /// `others` bounds the number of keys that are not the writers'.
    NumKeys {
        count: u64,
        others: RangeInclusive<u64>,
    },
    FirstKey(Option<Bytes>),
    LastKey(Option<Bytes>),
    /// A range that was read to its end, with the keys in the order in which they came.
    Listed {
        range: Range,
        keys: Vec<Bytes>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WrongAnswer {
    pub answer: Box<Answer>,
    pub cause: String,
}

impl Answer {
    fn wrong(&self, cause: impl Into<String>) -> WrongAnswer {
        WrongAnswer { answer: Box::new(self.clone()), cause: cause.into() }
    }
}

/// Definition 4 of the P-Ring paper: an answer has every key that was there throughout the call,
/// and none that was not there at some time in it.
pub fn check_relaxed(writers: &[Writer], answers: &[Answer]) -> Result<(), WrongAnswer> {
    answers.iter().try_for_each(|answer| {
        let claim = Claim::of(answer, writers)?;
        let (mut fewest, mut most) = (0, 0);
        for (place, writer) in writers.iter().enumerate() {
            let (done, begun) = (writer.done_before(answer.start), writer.begun_by(answer.end));
            let (first, last) = (writer::held_after(done), writer::held_after(begun));
            let (throughout, sometime) = (last.start..first.end, first.start..last.end);
            fewest += throughout.len() as u64;
            most += sometime.len() as u64;
            let Claim::Keys { covered, listed } = &claim else { continue };
            if let Some(&stray) = listed[place].iter().find(|index| !sometime.contains(index)) {
                let key = writer.key(stray);
                return Err(answer.wrong(format!("{key:?} was not there during the call")));
            }
            let unlisted = throughout.filter(|index| !listed[place].contains(index));
            if let Some(key) = unlisted.map(|it| writer.key(it)).find(|it| covered.contains(it)) {
                return Err(answer.wrong(format!("{key:?} was there throughout, and is missing")));
            }
        }
        match claim {
            Claim::Count(count) if *count.end() < fewest || most < *count.start() => {
                Err(answer.wrong(format!("the writers account for {fewest} to {most} keys")))
            }
            _ => Ok(()),
        }
    })
}

impl fmt::Display for WrongAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Answer { start, end, shown } = &*self.answer;
        write!(f, "the answer of {start:.6?} to {end:.6?} is wrong: {}\n  {shown:?}", self.cause)
    }
}

impl std::error::Error for WrongAnswer {}
