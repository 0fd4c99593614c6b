//! Sends a bulletin to every node, and gathers what they make of it. It waits for no node that is down.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::survey::Wanted;
use super::{Context, Controller, Done, Feature};
use crate::base::limits::{MAX_RETRY_PAUSE, REPORT_PATIENCE, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Bulletin, Message, Outcome, Topic, Version};
use crate::{Error, PeerId};

const FEATURE: Feature = Feature { name: "pub/sub", since: Version::SECOND };

pub(super) struct Bulletins<T> {
    session: u64,
    last_number: u64,
    under_way: Option<Round<T>>,
    /// Nodes with subscribers that the map does not have yet.
    newcomers: BTreeSet<PeerId>,
    /// Those that it has waited for in vain. They get bulletins, and are not awaited until they are heard.
    absent: BTreeSet<PeerId>,
}

struct Round<T> {
    token: T,
    call: u64,
    bulletin: Arc<Bulletin>,
    /// Each with whether it was being heard then.
    asked: BTreeMap<PeerId, bool>,
    heard: BTreeMap<PeerId, Vec<Outcome>>,
    began_at: Moment,
    look_at: Moment,
}

impl<T> Bulletins<T> {
    pub fn new(session: u64) -> Self {
        let (newcomers, absent) = Default::default();
        Self { session, last_number: 0, under_way: None, newcomers, absent }
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_none()
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.under_way.as_ref().map(|round| round.look_at)
    }

    pub fn on_listening(&mut self, node: PeerId) {
        self.newcomers.insert(node);
        self.absent.remove(&node);
    }

    pub fn on_heard(&mut self, node: PeerId, call: u64, outcomes: Vec<Outcome>) {
        if let Some(round) = self.under_way.as_mut().filter(|round| round.call == call) {
            round.heard.entry(node).or_insert(outcomes);
        }
    }

    /// The node can tell a repeat.
    pub fn on_lost(&mut self, node: PeerId) {
        self.newcomers.remove(&node);
        self.under_way.iter_mut().for_each(|round| _ = round.asked.remove(&node));
    }

    pub fn abandon(&mut self, cx: &mut Context<'_, T>) {
        self.under_way.take().into_iter().for_each(|it| cx.complete(it.token, Err(Error::Stopped)));
    }
}

impl<T> Controller<T> {
    pub(super) fn start_bulletin(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        topics: Vec<Topic>,
        deadline: Moment,
    ) {
        if self.directory.as_ref().is_none_or(|it| it.map.version < FEATURE.since) {
            return self.start_survey(cx, token, Wanted::Refusal(FEATURE), deadline);
        } else if !self.bulletins.is_idle() {
            return cx.complete(token, Err(Error::Busy));
        }
        let (call, Bulletins { session, last_number, under_way, .. }) =
            (self.new_id(), &mut self.bulletins);
        *last_number += 1;
        let bulletin = Arc::new(Bulletin { session: *session, number: *last_number, topics });
        let (asked, heard) = Default::default();
        *under_way =
            Some(Round { token, call, bulletin, asked, heard, began_at: cx.now, look_at: cx.now });
    }

    /// Otherwise one that came back between two bulletins would have no link for the second.
    fn seek_absent(&mut self, cx: &mut Context<'_, T>) {
        let is_member =
            |node| self.directory.as_ref().is_some_and(|it| it.map.members.contains_key(&node));
        self.bulletins
            .absent
            .retain(|&node| is_member(node) && !self.contacts.is_usable(node, cx.now));
        self.need(cx, self.bulletins.absent.clone());
    }

    pub(super) fn tend_bulletin(&mut self, cx: &mut Context<'_, T>) {
        if !self.bulletins.absent.is_empty() {
            self.seek_absent(cx);
        }
        let Bulletins { under_way, newcomers, absent, .. } = &mut self.bulletins;
        let (Some(round), Some(directory)) = (under_way.as_mut(), &self.directory) else { return };
        newcomers.retain(|node| !directory.map.members.contains_key(node));
        let (waited, mut waits) = (cx.now.saturating_sub(round.began_at), false);
        for &node in directory.map.members.keys().chain(&*newcomers) {
            if round.heard.contains_key(&node) {
                continue;
            }
            let is_usable = self.contacts.is_usable(node, cx.now);
            // One that is only slow has a link, and so misses nothing.
            if round.asked.get(&node).is_none_or(|&was_usable| is_usable && !was_usable) {
                round.asked.insert(node, is_usable);
                cx.send(
                    node,
                    Message::Bulletin { call: round.call, bulletin: round.bulletin.clone() },
                );
            }
            let is_refused = directory.address(node).is_some_and(|it| self.contacts.has_failed(it));
            if !is_usable && (is_refused || waited >= SILENT_AFTER) {
                absent.insert(node);
            }
            waits |= !absent.contains(&node);
        }
        if round.look_at <= cx.now {
            round.look_at = cx.now + MAX_RETRY_PAUSE;
        }
        if let Some(Round { token, heard, .. }) =
            under_way.take_if(|_| !waits || waited >= REPORT_PATIENCE)
        {
            cx.complete(token, Ok(Done::Heard(heard)));
        }
    }
}
