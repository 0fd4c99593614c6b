//! Chooses which of some empty nodes makes their ring. docs/deploying.md has the argument.
//!
//! A node makes it only when all that it has met have granted one claim of its own. A node that
//! grants a claim drops its own, and one that has been chosen, or knows of a ring, grants none.
//! Nothing is stored, so no wipe can take a promise back.

use std::collections::{BTreeMap, BTreeSet};

use super::Context;
use super::contacts::{Contacts, Found};
use crate::base::limits::{HEARTBEAT_EVERY, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Meeting, Message};
use crate::{Error, PeerId};

pub(super) struct Bootstrap {
    me: PeerId,
    run: u64,
    /// How many must have met, with this one.
    nodes: usize,
    met: BTreeMap<PeerId, Acquaintance>,
    claim: Option<Claim>,
    last_claim: u64,
    speak_at: Moment,
    is_chosen: bool,
}

struct Acquaintance {
    run: u64,
    names_me: bool,
    heard_at: Moment,
}

struct Claim {
    awaited: BTreeSet<PeerId>,
    until: Moment,
}

impl Bootstrap {
    pub fn new(me: PeerId, run: u64, nodes: usize) -> Self {
        Self {
            me,
            run,
            nodes,
            met: BTreeMap::new(),
            claim: None,
            last_claim: run,
            speak_at: Moment::ZERO,
            is_chosen: false,
        }
    }

    pub fn is_chosen(&self) -> bool {
        self.is_chosen
    }

    pub fn wake_at(&self) -> Option<Moment> {
        (!self.is_chosen).then_some(self.speak_at)
    }

    pub fn hear<T>(&mut self, cx: &mut Context<'_, T>, from: PeerId, said: Meeting) {
        match said {
            _ if self.is_chosen => {}
            Meeting::Waiting { run, names_you: names_me } => {
                self.met.insert(from, Acquaintance { run, names_me, heard_at: cx.now });
            }
            // Of two that claim at once, the lower identity goes on.
            Meeting::Claim { number, run } => {
                if run == self.run && (self.claim.is_none() || from < self.me) {
                    self.claim = None;
                    cx.send(from, Message::Meeting(Meeting::Granted { number }));
                }
            }
            Meeting::Granted { number } => {
                if let Some(claim) = self.claim.as_mut().filter(|_| number == self.last_claim) {
                    claim.awaited.remove(&from);
                }
            }
        }
    }

    pub fn on_lost(&mut self, peer: PeerId) {
        self.met.remove(&peer);
    }

    pub fn tend<T>(&mut self, cx: &mut Context<'_, T>, contacts: &Contacts) {
        if self.is_chosen {
            return;
        }
        self.met.retain(|_, it| cx.now < it.heard_at + SILENT_AFTER);
        self.claim.take_if(|claim| claim.until <= cx.now);
        if cx.now >= self.speak_at {
            self.speak_at = cx.now + HEARTBEAT_EVERY;
            for peer in contacts.linked() {
                let waiting = Meeting::Waiting { run: self.run, names_you: contacts.is_seed(peer) };
                cx.send(peer, Message::Meeting(waiting));
            }
            if self.claim.is_none() && self.obstacle(contacts, cx.now).is_none() {
                self.begin_claim(cx);
            }
        }
        self.is_chosen = self.claim.as_ref().is_some_and(|claim| claim.awaited.is_empty());
    }

    fn begin_claim<T>(&mut self, cx: &mut Context<'_, T>) {
        self.last_claim = self.last_claim.wrapping_add(1);
        for (&peer, &Acquaintance { run, .. }) in &self.met {
            cx.send(peer, Message::Meeting(Meeting::Claim { number: self.last_claim, run }));
        }
        let awaited = self.met.keys().copied().collect();
        self.claim = Some(Claim { awaited, until: cx.now + SILENT_AFTER });
    }

    /// Why it may not claim. A node that is silent may hold a ring, so none may be left out.
    fn obstacle(&self, contacts: &Contacts, now: Moment) -> Option<String> {
        if contacts.any_usable(now) {
            return Some("a member of a ring has called; give its address with --join".into());
        }
        let lack = |found: Found<'_>| match found {
            Found::Myself => None,
            Found::Nobody(failure) => Some(failure.to_string()),
            Found::Peer(peer) => match self.met.get(&peer) {
                Some(Acquaintance { names_me: true, .. }) => None,
                Some(_) => Some("its --join lacks this node; give all the same --join".into()),
                None => Some("it is starting, lacks --bootstrap, or has been in a ring".into()),
            },
        };
        match contacts.first_lacking(lack) {
            Some((address, why)) => Some(format!("it needs {}: {why}", address.escape_debug())),
            None => (self.met.len() + 1 < self.nodes).then(|| "start the others".into()),
        }
    }

    pub fn excuse(&self, contacts: &Contacts, now: Moment) -> Error {
        let (met, nodes) = (self.met.len() + 1, self.nodes);
        let why = self.obstacle(contacts, now).unwrap_or_else(|| "they are choosing one".into());
        Error::Unreachable(format!("--bootstrap {nodes} has met {met}, with this node; {why}"))
    }
}
