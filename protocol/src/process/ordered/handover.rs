//! A leader's part in a handover. Each step follows from the map and the process's tenure, so
//! whoever leads next resumes it.

use std::sync::Arc;

use bytes::Bytes;

use super::Waiter;
use crate::base::limits::{HEARTBEAT_EVERY, MAX_RETRY_PAUSE, RESEND_AFTER, SEAL_AGAIN_AFTER};
use crate::base::time::Moment;
use crate::format::{
    Command, Count, Enclosure, HandedOver, Handover, Message, Parcel, ParcelId, Rejection, Sealed,
    Shipment, Verdict,
};
use crate::group::replica::Context;
use crate::process::core::Core;
use crate::process::locks::Scope;
use crate::process::queue::rank_of_request;
use crate::{Fault, GroupId, PeerId, ProcessId};

/// The node and the process that offered a parcel, and the parcel.
pub(super) type Giver = (PeerId, ProcessId, ParcelId);

#[derive(Default)]
pub(in crate::process) struct Handovers {
    pub wake_at: Option<Moment>,
    /// One step is in the log at a time.
    is_logging: bool,
    /// When the present step is due, or due again.
    due_at: Moment,
    /// The order that was last reported, and when to report it again.
    reported: (u64, Moment),
    /// The order whose taker seemed down, and was given time to show itself.
    waited_for: u64,
    /// The seals in a row that have waited for locks in vain.
    locked_out: u32,
    offers: usize,
    /// How many of those in a row have had no answer.
    unanswered: u32,
    taker_led_from: Option<PeerId>,
    /// The node that has the latest offer, if it was fit to lead then.
    offered_to: Option<PeerId>,
    verdict: Option<(ParcelId, bool, Count)>,
    /// The row after which the taker of that parcel needs more, if it needs any.
    staged: Option<(ParcelId, Option<Bytes>)>,
    /// The bytes of the parcels that this replica was offered, which show a long handover advancing.
    pub offered_bytes: u64,
}

impl Handovers {
    pub fn logged(&mut self, now: Moment, rejection: Option<Rejection>) {
        (self.is_logging, self.offers, self.unanswered) = (false, 0, 0);
        let was_locked_out = rejection == Some(Rejection::Locked);
        self.locked_out = if was_locked_out { self.locked_out.saturating_add(1) } else { 0 };
        self.due_at = match rejection {
            None => now,
            Some(Rejection::Locked) => now + SEAL_AGAIN_AFTER,
            Some(_) => now + MAX_RETRY_PAUSE,
        };
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core) -> Result<bool, Fault> {
        self.wake_at = None;
        let may_act = core.group.is_serving() && !self.is_logging;
        let Some(tenure) = core.group.service().tenure().filter(|_| may_act) else {
            return Ok(false);
        };
        let (view, now, giving) = (cx.view, cx.now.mono, tenure.giving);
        let order = view.map().handover_from(core.id).filter(|it| it.order >= giving.order);
        let sealed = tenure.sealed.clone();
        if sealed.is_none() && order.is_none() {
            return Ok(false);
        }
        if self.offered_to.take_if(|node| !view.is_staying(*node)).is_some() {
            self.due_at = now;
        }
        let step = match (sealed, order) {
            _ if now < self.due_at => None,
            (Some(sealed), _) => match self.verdict.filter(|it| it.0 == sealed.id) {
                Some((id, accepted, _)) => Some(Command::Settle { id, accepted }),
                None => self.offer(cx, core, &sealed).map(|()| None)?,
            },
            (None, Some(order)) if order.order == giving.order && giving.is_done => {
                self.report(cx, core, order.order);
                return Ok(false);
            }
            (None, Some(&order)) if view.plan(GroupId::Process(order.to)).has_majority(view) => {
                Some(Command::Seal(core.id, order))
            }
            // The map's leader may still see the taker, and would give the order again at once.
            (None, Some(order)) if self.waited_for != order.order => {
                (self.waited_for, self.due_at) = (order.order, now + RESEND_AFTER);
                None
            }
            // What is sealed waits for the taker, so nothing is sealed for one that is down.
            (None, Some(&order)) => {
                Some(Command::Seal(core.id, Handover { keys: Some(0), ..order }))
            }
            (None, None) => None,
        };
        let Some(command) = step else {
            self.wake_at = Some(self.due_at);
            return Ok(false);
        };
        self.is_logging = true;
        if matches!(command, Command::Seal(..)) {
            let rank = rank_of_request(cx, self.locked_out);
            core.write_in_turn(cx, rank, (command, 0), Waiter::Step.into(), |_| Scope::All);
        } else {
            core.group.write(cx, command, 0, Waiter::Step.into());
        }
        Ok(true)
    }

    fn offer(&mut self, cx: &mut Context<'_>, core: &Core, sealed: &Sealed) -> Result<(), Fault> {
        let group = GroupId::Process(sealed.to);
        let node = cx.view.leader_to_try(group, self.taker_led_from.take(), self.offers);
        self.offers += 1;
        self.due_at = cx.now.mono + MAX_RETRY_PAUSE;
        if let Some((node, parcel)) = node.zip(Parcel::sealed_in(core.group.table())?) {
            let staged = self.staged.as_ref().filter(|it| it.0 == sealed.id);
            let shipment = match staged.map_or(Some(Bytes::new()), |it| it.1.clone()) {
                Some(after) => parcel.shipment(core.group.table(), after)?,
                None => None,
            };
            // On a slow link, copies of a large parcel must not pile up.
            let size = shipment.as_ref().map_or(parcel.size(), |it| it.rows.0.len());
            let longest = 1 + (size / core.group.service().rules.parcel_bytes) as u32;
            let pauses = 2u32.saturating_pow(self.unanswered).min(longest);
            (self.due_at, self.unanswered) =
                (cx.now.mono + pauses * RESEND_AFTER, self.unanswered + 1);
            self.offered_to = Some(node).filter(|&node| cx.view.is_staying(node));
            if let Some(shipment) = shipment {
                cx.send(node, Message::Shipment(sealed.to, Box::new(shipment)));
                return Ok(());
            }
            let enclosure = core.group.service().enclosure(core.group.table(), &sealed.interval)?;
            let offer = match enclosure == Enclosure::default() {
                true => Message::Offer(sealed.to, Arc::new(parcel)),
                false => Message::OfferWith(sealed.to, Arc::new(parcel), Box::new(enclosure)),
            };
            cx.send(node, offer);
        }
        Ok(())
    }

    fn report(&mut self, cx: &mut Context<'_>, core: &Core, order: u64) {
        let (reported, again_at) = self.reported;
        if reported == order && cx.now.mono < again_at {
            self.wake_at = Some(again_at);
            return;
        }
        let again_at = cx.now.mono + HEARTBEAT_EVERY;
        (self.reported, self.wake_at) = ((order, again_at), Some(again_at));
        let kept = core.group.service().tenure().and_then(|tenure| tenure.interval.clone());
        let of_taker = self.verdict.map(|(.., count)| count);
        let counts = of_taker.into_iter().chain([count(core)]).collect();
        let (report, view) = (Box::new(HandedOver { from: core.id, order, kept, counts }), cx.view);
        for seat in &view.plan(GroupId::Map).seats {
            cx.send(seat.node, Message::HandedOver(report.clone()));
        }
    }

    pub fn on_verdict(&mut self, cx: &Context<'_>, core: &Core, verdict: Verdict) {
        let sealed = core.group.service().tenure().and_then(|tenure| tenure.sealed.as_ref());
        if sealed.is_none_or(|sealed| sealed.id != verdict.id) {
            return;
        }
        let now = cx.now.mono;
        (self.unanswered, self.offered_to) = (0, None);
        match verdict.result {
            Ok((accepted, count)) => {
                (self.verdict, self.due_at) = (Some((verdict.id, accepted, count)), now);
            }
            Err(rejection) => {
                self.due_at = now + rejection.pause_before_retry(self.offers as u32);
                self.taker_led_from = rejection.leader();
            }
        }
    }

    /// The answer to a copy of an earlier shipment changes nothing, or each would be sent twice from then on.
    pub fn on_staged(
        &mut self,
        cx: &Context<'_>,
        core: &Core,
        node: PeerId,
        id: ParcelId,
        after: Option<Bytes>,
    ) {
        let sealed = core.group.service().tenure().and_then(|tenure| tenure.sealed.as_ref());
        let is_further = match self.staged.as_ref().filter(|it| it.0 == id) {
            Some((_, known)) => known.is_some() && (after.is_none() || after > *known),
            None => true,
        };
        if sealed.is_some_and(|sealed| sealed.id == id) && is_further {
            (self.staged, self.due_at, self.taker_led_from) =
                (Some((id, after)), cx.now.mono, Some(node));
            (self.offers, self.unanswered, self.offered_to) = (0, 0, None);
        }
    }

    pub fn on_shipment(
        &mut self,
        cx: &Context<'_>,
        core: &mut Core,
        node: PeerId,
        shipment: Box<Shipment>,
    ) {
        let (size, waiter) = (shipment.weight(), Waiter::Offer((node, shipment.from, shipment.id)));
        self.offered_bytes += size as u64;
        // Otherwise it is about to switch to the ring's version, and the shipment comes again.
        if core.group.service().rules().has_collections || !core.group.is_leader() {
            core.group.write(cx, Command::Stage(shipment), size, waiter.into());
        }
    }

    pub fn on_offer(
        &mut self,
        cx: &Context<'_>,
        core: &mut Core,
        node: PeerId,
        parcel: Arc<Parcel>,
        enclosure: Box<Enclosure>,
    ) {
        let (size, waiter) = (parcel.size(), Waiter::Offer((node, parcel.from, parcel.id)));
        self.offered_bytes += size as u64;
        let has_collections = parcel.entries.iter().any(|entry| entry.collection.is_some());
        if (has_collections || !enclosure.watched.is_empty())
            && core.group.is_leader()
            && !core.group.service().rules().has_collections
        {
            return;
        }
        let command = match core.group.service().rules().has_transactions {
            true => Command::DecideWith(parcel, enclosure),
            false => Command::Decide(parcel),
        };
        core.group.write(cx, command, size, waiter.into());
    }
}

pub(super) fn answer_offer(
    cx: &mut Context<'_>,
    core: &Core,
    (node, to, id): Giver,
    accepted: Result<bool, Rejection>,
) {
    let result = accepted.map(|accepted| (accepted, count(core)));
    cx.send(node, Message::Verdict(Verdict { to, id, result }));
}

fn count(core: &Core) -> Count {
    Count { process: core.id, applied: core.group.applied(), keys: core.group.service().count() }
}
