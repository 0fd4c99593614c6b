//! Transactions that read lists and append to them, and whether they are strictly serializable.
//!
//! No element is appended twice, so each list that was read tells who wrote it, and in which order.
//! That gives who must come before whom. One order fits all answers unless that has a cycle.

mod order;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::Error;

use self::order::Order;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Read(Bytes, Vec<u64>),
    Append(Bytes, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Committed,
    /// It certainly had no effect.
    Failed,
    /// It may take effect at any time after its start, or never.
    Unknown,
}

/// The times of all are read off one clock. Only the reads of a committed one count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub steps: Vec<Step>,
    pub ending: Ending,
    pub start: Duration,
    pub end: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anomaly {
    pub what: &'static str,
    pub transactions: Vec<Transaction>,
}

impl Step {
    /// A value that is no list is read as one that nobody has written.
    pub fn read(key: Bytes, value: Option<&[u8]>) -> Self {
        let text = String::from_utf8_lossy(value.unwrap_or_default());
        Self::Read(
            key,
            text.split_terminator(' ').map(|it| it.parse().unwrap_or(u64::MAX)).collect(),
        )
    }
}

/// The value of a list after an element has been appended.
pub fn appended(list: Option<&[u8]>, element: u64) -> Bytes {
    [list.unwrap_or_default(), format!("{element} ").as_bytes()].concat().into()
}

impl From<&Error> for Ending {
    fn from(error: &Error) -> Self {
        if matches!(error, Error::Unknown(_)) { Self::Unknown } else { Self::Failed }
    }
}

#[derive(Default)]
struct List<'a> {
    /// For each element, its transaction and its step.
    writers: BTreeMap<u64, (usize, usize)>,
    /// Each without what the reader itself had appended.
    reads: Vec<(usize, &'a [u64])>,
}

/// What is wrong, and with which transactions.
type Found = (&'static str, Vec<usize>);

/// Every list starts empty. A write that nobody has read is only missed by a read that follows it.
pub fn check(history: &[Transaction]) -> Result<(), Anomaly> {
    let mut order = Order::in_real_time(history);
    let found = gather(history)
        .and_then(|lists| lists.values().try_for_each(|list| list.constrain(history, &mut order)))
        .and_then(|()| order.cycle().map_or(Ok(()), |it| Err(("each must precede the next", it))));
    found.map_err(|(what, places)| Anomaly {
        what,
        transactions: places.into_iter().map(|place| history[place].clone()).collect(),
    })
}

fn gather(history: &[Transaction]) -> Result<BTreeMap<&Bytes, List<'_>>, Found> {
    let mut lists = BTreeMap::<_, List<'_>>::new();
    for (place, transaction) in history.iter().enumerate() {
        let mut own = BTreeMap::<_, Vec<u64>>::new();
        for (number, step) in transaction.steps.iter().enumerate() {
            match step {
                Step::Append(key, element) => {
                    own.entry(key).or_default().push(*element);
                    lists.entry(key).or_default().writers.insert(*element, (place, number));
                }
                Step::Read(key, list) if transaction.ending == Ending::Committed => {
                    let before = list.strip_suffix(own.get(key).map_or(&[][..], Vec::as_slice));
                    let before = before.ok_or(("it has missed its own write", vec![place]))?;
                    lists.entry(key).or_default().reads.push((place, before));
                }
                Step::Read(..) => {}
            }
        }
    }
    Ok(lists)
}

impl List<'_> {
    fn constrain(&self, history: &[Transaction], order: &mut Order) -> Result<(), Found> {
        let Some(&(witness, longest)) = self.reads.iter().max_by_key(|read| read.1.len()) else {
            return Ok(());
        };
        let mut unseen = self.writers.clone();
        let writers = longest.iter().map(|element| match unseen.remove(element) {
            None => Err(("it has read an element twice, or one that nobody wrote", vec![witness])),
            Some((writer, _)) if history[writer].ending == Ending::Failed => {
                Err(("a write that failed has been read", vec![writer, witness]))
            }
            Some(writer) => Ok(writer),
        });
        let writers: Vec<_> = writers.try_collect()?;
        for (earlier, later) in writers.iter().tuple_windows() {
            if earlier.0 == later.0 && earlier.1 > later.1 {
                return Err(("its writes have changed places", vec![earlier.0, witness]));
            }
            order.add(earlier.0, later.0);
        }
        // An unseen write whose outcome is unknown is in no cycle, unless another of its writes was seen.
        let unseen = unseen.into_values().map(|(writer, _)| writer);
        let unseen = unseen.filter(|&it| history[it].ending != Ending::Failed).collect_vec();
        if let Some(&(last, _)) = writers.last() {
            unseen.iter().for_each(|&writer| order.add(last, writer));
        }
        for &(reader, list) in &self.reads {
            if !longest.starts_with(list) {
                return Err(("they have read a list in two orders", vec![reader, witness]));
            }
            if let Some(&(writer, _)) = writers[..list.len()].last() {
                if writer == reader {
                    return Err(("it has read what it had yet to write", vec![reader]));
                }
                order.add(writer, reader);
            }
            match writers.get(list.len()) {
                Some(&(next, _)) => order.add(reader, next),
                None => unseen.iter().for_each(|&writer| order.add(reader, writer)),
            }
        }
        Ok(())
    }
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 12;
        write!(f, "these transactions are not strictly serializable, as {}:", self.what)?;
        for Transaction { steps, ending, start, end } in self.transactions.iter().take(SHOWN) {
            let steps = steps.iter().map(|step| match step {
                Step::Read(key, list) => {
                    format!("{key:?} ends {:?}", &list[list.len().saturating_sub(4)..])
                }
                Step::Append(key, element) => format!("{key:?} gets {element}"),
            });
            write!(f, "\n  {start:.6?} to {end:.6?}, {ending:?}: {}", steps.format(", "))?;
        }
        Ok(())
    }
}

impl std::error::Error for Anomaly {}
