//! Which addresses to dial, and when to dial each again.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::PeerId;
use crate::base::limits::{LINK_DEAD_AFTER, LOOK_UP_EVERY, MAX_REDIAL_PAUSE, MIN_REDIAL_PAUSE};
use crate::base::time::Moment;
use crate::link::DialFailure;

#[derive(Default)]
pub struct Dialler {
    dials: BTreeMap<String, Dial>,
}

#[derive(Default)]
struct Dial {
    expected: Option<PeerId>,
    /// Kept only until its link closes, so that wanting it again opens no second one.
    is_unwanted: bool,
    /// From the dial until its link closes.
    in_use: bool,
    not_before: Moment,
    pause: Duration,
}

impl Dialler {
    pub fn want(&mut self, addresses: BTreeMap<String, Option<PeerId>>) {
        let mut old = std::mem::take(&mut self.dials);
        for (address, expected) in addresses {
            let dial = old.remove(&address).unwrap_or_default();
            let not_before = if dial.expected == expected { dial.not_before } else { Moment::ZERO };
            self.dials.insert(address, Dial { expected, not_before, is_unwanted: false, ..dial });
        }
        let open = old.into_iter().filter(|(_, dial)| dial.in_use);
        self.dials
            .extend(open.map(|(address, dial)| (address, Dial { is_unwanted: true, ..dial })));
    }

    /// The addresses to dial now, and when the next is due.
    pub fn take_due(
        &mut self,
        now: Moment,
        is_linked: impl Fn(PeerId) -> bool,
    ) -> (Vec<String>, Option<Moment>) {
        let (mut due, mut next) = (Vec::new(), None::<Moment>);
        self.dials.retain(|_, dial| dial.in_use || !dial.is_unwanted);
        for (address, dial) in &mut self.dials {
            if dial.in_use || dial.expected.is_some_and(&is_linked) {
                continue;
            }
            if dial.not_before <= now {
                dial.in_use = true;
                due.push(address.clone());
            } else {
                next = Some(next.map_or(dial.not_before, |next| next.min(dial.not_before)));
            }
        }
        (due, next)
    }

    /// `None` for a seed, where any peer will do.
    pub fn expected_at(&self, address: &str) -> Option<PeerId> {
        self.dials.get(address)?.expected
    }

    /// For a name that was looked up instead. It may have become a member's address meanwhile.
    pub fn looked_up(&mut self, name: &str, now: Moment) {
        if let Some(dial) = self.dials.get_mut(name) {
            dial.not_before = if dial.expected.is_some() { now } else { now + LOOK_UP_EVERY };
            dial.in_use = false;
        }
    }

    /// For a link that had worked.
    pub fn closed(&mut self, address: &str, now: Moment) {
        if let Some(dial) = self.dials.get_mut(address) {
            *dial = Dial {
                expected: dial.expected,
                is_unwanted: dial.is_unwanted,
                not_before: now + MIN_REDIAL_PAUSE,
                ..Dial::default()
            };
        }
    }

    /// Says whether the address is still wanted.
    pub fn failed(&mut self, address: &str, failure: &DialFailure, now: Moment) -> bool {
        let Some(dial) = self.dials.get_mut(address) else { return false };
        let hopeless = failure.is_refusal() || *failure == DialFailure::Myself;
        dial.pause = (dial.pause * 2).clamp(MIN_REDIAL_PAUSE, MAX_REDIAL_PAUSE);
        dial.not_before = now + if hopeless { LINK_DEAD_AFTER } else { dial.pause };
        dial.in_use = false;
        !dial.is_unwanted
    }
}
