//! Ways to break a guarantee from outside the machines, to show that the checks notice.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringkv_protocol::State;
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{Message, Request, Work};
use ringkv_protocol::ring::view::View;

use super::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The disk confirms a log write as soon as it is asked for.
    AcknowledgeBeforeSync,
    /// The clock stands still during a pause, so a leader reads after its lease has run out.
    ReadWithoutLease,
    /// Groups are shown plans that drop the old replica before they add the new one.
    RemoveBeforeReady,
    /// No repeat of a write is known for one, because each is given a session of its own.
    OverlookRepeats,
}

impl World {
    pub(super) fn note_repeat(&mut self, message: &mut Message) {
        if let Message::Request(Request { work: Work::Once(_, once), .. }) = message
            && once.is_repeat
        {
            self.trace.count("writes sent again in doubt");
            if self.sabotage == Some(Sabotage::OverlookRepeats) {
                once.tag.session = self.next_serial();
            }
        }
    }

    pub(super) fn as_shown_to_replicas(&self, view: Arc<View>) -> Arc<View> {
        if self.sabotage != Some(Sabotage::RemoveBeforeReady) {
            return view;
        }
        let mut plans: BTreeMap<_, _> =
            view.map().plans().map(|(group, plan)| (group, plan.clone())).collect();
        // The plans are private, but they are what an encoded map ends with.
        let (whole, honest) = (encode(view.map()), encode(&plans));
        let rest = whole.strip_suffix(&honest[..]).expect("the plans come last");
        for plan in plans.values_mut() {
            let replaced = plan.seats.iter().position(|seat| !plan.target.contains(&seat.node));
            if let Some(replaced) = replaced.filter(|_| plan.is_moving() && plan.seats.len() > 2) {
                plan.seats[replaced].state = State::Leaving;
                plan.seats.retain(|seat| seat.state != State::Joining);
            }
        }
        let mut forged = View::clone(&view);
        forged.directory.map = decode(&[rest, &encode(&plans)].concat()).unwrap();
        Arc::new(forged)
    }
}
