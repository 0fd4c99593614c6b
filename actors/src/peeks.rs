//! Reads that another node answers as they arrive, from memory and under its leases.
//!
//! One message carries them whatever their processes, and passes no controller or driver. Nothing is
//! tried again here: whoever peeks makes a request of each read that gets no outcome.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use ringkv_protocol::base::limits::{PEEK_AGAIN_AFTER, PEEK_BYTES, PEEK_PATIENCE};
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::format::{Op, Outcome};
use ringkv_protocol::{GroupId, PeerId, ProcessId};

use crate::clock;
use crate::slots::Slots;

type Then = Box<dyn FnOnce(Vec<Option<Outcome>>) + Send>;

/// Those that wait for their answers. The room of the Redis ports bounds them.
pub(crate) struct Peeks(Mutex<Waiting>);

struct Waiting {
    by_number: HashMap<u64, (PeerId, Then)>,
    next_number: u64,
    is_watched: bool,
    /// The nodes that have lately let one wait in vain, and until when they get no other.
    shunned: HashMap<PeerId, Moment>,
}

impl Peeks {
    /// The first number is random, so that no answer to an earlier run's peek is taken.
    pub fn new() -> Arc<Self> {
        let next_number = fastrand::u64(..u64::MAX / 2);
        Arc::new(Self(Mutex::new(Waiting {
            by_number: HashMap::default(),
            next_number,
            is_watched: false,
            shunned: HashMap::default(),
        })))
    }

    /// Gives its number, if it is to be sent. `then` always runs, if need be without outcomes.
    pub fn begin(self: &Arc<Self>, node: PeerId, then: Then) -> Option<u64> {
        let mut waiting = self.0.lock();
        waiting.shunned.retain(|_, until| clock::moment() < *until);
        if waiting.shunned.contains_key(&node) {
            drop(waiting);
            then(Vec::new());
            return None;
        }
        let number = waiting.next_number;
        waiting.next_number += 1;
        waiting.by_number.insert(number, (node, then));
        if !std::mem::replace(&mut waiting.is_watched, true) {
            tokio::spawn(self.clone().give_up_late_ones(number + 1));
        }
        Some(number)
    }

    pub fn count(&self) -> usize {
        self.0.lock().by_number.len()
    }

    /// A timer for each would cost more than the peek.
    async fn give_up_late_ones(self: Arc<Self>, mut first_in_time: u64) {
        let mut is_watched = true;
        while is_watched {
            tokio::time::sleep(PEEK_PATIENCE).await;
            let mut waiting = self.0.lock();
            let late: Vec<_> = waiting.by_number.extract_if(|&it, _| it < first_in_time).collect();
            (first_in_time, is_watched) = (waiting.next_number, !waiting.by_number.is_empty());
            waiting.is_watched = is_watched;
            let until = clock::moment() + PEEK_AGAIN_AFTER;
            waiting.shunned.extend(late.iter().map(|&(_, (node, _))| (node, until)));
            drop(waiting);
            late.into_iter().for_each(|(_, (_, then))| then(Vec::new()));
        }
    }

    /// Only the node that was asked can give outcomes. One that was not reached gives none.
    pub fn end(&self, from: PeerId, number: u64, mut outcomes: Vec<Option<Outcome>>) {
        let ended = self.0.lock().by_number.remove(&number);
        if let Some((node, then)) = ended {
            outcomes.retain(|_| node == from);
            then(outcomes);
        }
    }
}

/// It stops at the first value that would take them past `bytes`. After a read without an outcome,
/// the later ones of its process would be of no use.
pub(crate) fn answer(slots: &Slots, reads: &[(ProcessId, Op)], bytes: u32) -> Vec<Option<Outcome>> {
    let (now, mut room) = (clock::now(), PEEK_BYTES.min(bytes as usize));
    let (mut outcomes, mut missed) = (Vec::with_capacity(reads.len()), HashSet::default());
    for (process, op) in reads {
        let read = || slots.read_at_once(GroupId::Process(*process), now, op).ok();
        let outcome = if missed.contains(process) { None } else { read() };
        missed.extend(outcome.is_none().then_some(*process));
        let Some(left) = room.checked_sub(outcome.as_ref().map_or(0, Outcome::size)) else { break };
        room = left;
        outcomes.push(outcome);
    }
    outcomes
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn every_peek_ends_once_and_only_with_what_its_node_said() {
        let peeks = Peeks::new();
        let begin = |node| {
            let (sender, outcomes) = oneshot::channel();
            (peeks.begin(node, Box::new(|it| drop(sender.send(it)))), outcomes)
        };
        let said = || vec![Some(Outcome::Integer(7))];
        for node in [PeerId(1), PeerId(2)] {
            let [answered, forged, lost] = [node; 3].map(begin);
            peeks.end(node, answered.0.unwrap(), said());
            peeks.end(PeerId(3), forged.0.unwrap(), said());
            let ended = [answered.1.await, forged.1.await, lost.1.await];
            assert_eq!(ended, [Ok(said()), Ok(vec![]), Ok(vec![])]);
            peeks.end(node, lost.0.unwrap(), said());
            let (number, outcomes) = begin(node);
            assert_eq!((number, outcomes.await), (None, Ok(vec![])));
        }
    }
}
