//! A peer's controllers. A node has one for each of its threads, which share the Redis ports' calls
//! by process, and take transactions in turn. The first takes all other calls. Each hears all that is said about the ring.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use ringkv_protocol::PeerId;
use ringkv_protocol::controller::{Call, Input};
use ringkv_protocol::format::{Message, Response, Ticket};
use ringkv_protocol::link::LinkEvent;

use crate::mail::Desk;

/// A call's number has its controller's in the bits from here on.
const CONTROLLER_SHIFT: u32 = 60;
pub(crate) const MAX_CONTROLLERS: usize = 8;

pub(crate) struct Desks {
    pub all: Box<[Desk]>,
    /// For each closing node, a bit for each controller that awaits nothing more from there.
    released: Mutex<HashMap<PeerId, u8>>,
    transactions: AtomicUsize,
}

impl Desks {
    pub fn new(count: usize) -> Self {
        let all = (0..count.min(MAX_CONTROLLERS)).map(|_| Desk::default()).collect();
        Self { all, released: Mutex::default(), transactions: AtomicUsize::new(0) }
    }

    /// It leaves room for more calls than any controller will make.
    pub fn first_call(controller: usize, random: u64) -> u64 {
        (controller as u64) << CONTROLLER_SHIFT | random >> (u64::BITS - CONTROLLER_SHIFT + 1)
    }

    pub fn for_call(&self, call: &Call) -> &Desk {
        let number = match call {
            Call::Keyed { owner: Some(owner), .. } | Call::Shared { owner: Some(owner), .. } => {
                *owner as usize
            }
            Call::Transact(_) => self.transactions.fetch_add(1, Relaxed),
            _ => 0,
        };
        &self.all[number % self.all.len()]
    }

    pub fn deliver(&self, from: PeerId, message: Message) {
        let desk = match &message {
            Message::Response(Response { ticket: Ticket { call, .. }, .. })
            | Message::Report { call, .. }
            | Message::ProgramReport { call, .. } => (call >> CONTROLLER_SHIFT) as usize,
            Message::Page(..)
            | Message::Bulletin { .. }
            | Message::Heard { .. }
            | Message::Meeting(_) => 0,
            _ => {
                self.all[1..].iter().for_each(|it| it.put(Input::Message(from, message.clone())));
                0
            }
        };
        self.all.get(desk).unwrap_or(&self.all[0]).put(Input::Message(from, message));
    }

    pub fn announce(&self, event: LinkEvent) {
        self.all.iter().for_each(|desk| desk.put(Input::Link(event.clone())));
    }

    /// For when the controller hears that the link to the node is lost. It may close again in a later run.
    pub fn forget_release(&self, controller: usize, node: PeerId) {
        self.released.lock().retain(|&it, bits| {
            *bits &= !(u8::from(it == node) << controller);
            *bits != 0
        });
    }

    /// Says whether this controller is the last to let the node go.
    pub fn release(&self, controller: usize, node: PeerId) -> bool {
        let mut released = self.released.lock();
        let bits = released.entry(node).or_default();
        *bits |= 1 << controller;
        let is_last = bits.count_ones() as usize == self.all.len();
        is_last && released.remove(&node).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_released_by_the_last_controller_and_not_by_one_that_spoke_of_its_earlier_run() {
        let (desks, node) = (Desks::new(3), PeerId(1));
        assert_eq!(
            [0, 0, 1, 2, 2].map(|it| desks.release(it, node)),
            [false, false, false, true, false]
        );
        desks.forget_release(2, node);
        assert_eq!([0, 1, 2].map(|it| desks.release(it, node)), [false, false, true]);
    }

    #[test]
    fn a_call_keeps_its_controller_in_its_number() {
        for (controller, random) in [(0, u64::MAX), (MAX_CONTROLLERS - 1, u64::MAX), (1, 0)] {
            let late_call = Desks::first_call(controller, random) + (1 << 58);
            assert_eq!(late_call >> CONTROLLER_SHIFT, controller as u64);
        }
    }
}
