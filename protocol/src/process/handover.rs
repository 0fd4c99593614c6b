//! A leader's part in a handover. Each step follows from the map and the process's tenure, so
//! whoever leads next resumes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{StorageProcess, Waiter};
use crate::keyspace::{Command, Parcel, ParcelId, Sealed};
use crate::limits::{HEARTBEAT_EVERY, MAX_RETRY_PAUSE, PARCEL_BYTES, RESEND_AFTER};
use crate::map::{Count, HandedOver, Handover};
use crate::message::{Message, Rejection};
use crate::replica::Context;
use crate::time::Moment;
use crate::{Fault, GroupId, PeerId, ProcessId};

/// The answer to an offer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub to: ProcessId,
    pub id: ParcelId,
    /// Whether the parcel was accepted, and the taker's keys after that.
    pub result: Result<(bool, Count), Rejection>,
}

#[derive(Default)]
pub(super) struct Courier {
    pub wake_at: Option<Moment>,
    /// One step is in the log at a time.
    is_logging: bool,
    /// When the present step is due, or due again.
    due_at: Moment,
    /// The order that was last reported, and when to report it again.
    reported: (u64, Moment),
    /// The order whose taker seemed down, and was given time to show itself.
    waited_for: u64,
    offers: usize,
    /// How many of those in a row have had no answer.
    unanswered: u32,
    taker_led_from: Option<PeerId>,
    verdict: Option<(ParcelId, bool, Count)>,
    /// The bytes of the parcels that this replica was offered, which show a long handover advancing.
    pub offered_bytes: u64,
}

impl Courier {
    pub fn logged(&mut self, now: Moment, was_applied: bool) {
        (self.is_logging, self.offers, self.unanswered) = (false, 0, 0);
        self.due_at = if was_applied { now } else { now + MAX_RETRY_PAUSE };
    }
}

impl StorageProcess {
    /// Says whether it gave the group something to do.
    pub(super) fn tend_handover(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        self.courier.wake_at = None;
        let may_act = self.group.is_serving() && !self.courier.is_logging;
        let Some(tenure) = self.group.service().tenure().filter(|_| may_act) else {
            return Ok(false);
        };
        let (view, now, giving) = (cx.view, cx.now.mono, tenure.giving);
        let order = view.map().handover_from(self.id).filter(|it| it.order >= giving.order);
        let sealed = tenure.sealed.clone();
        if sealed.is_none() && order.is_none() {
            return Ok(false);
        }
        let step = match (sealed, order) {
            _ if now < self.courier.due_at => None,
            (Some(sealed), _) => match self.courier.verdict.filter(|it| it.0 == sealed.id) {
                Some((id, accepted, _)) => Some(Command::Settle { id, accepted }),
                None => self.offer(cx, &sealed).map(|()| None)?,
            },
            (None, Some(order)) if order.order == giving.order && giving.is_done => {
                self.report_handover(cx, order.order);
                return Ok(false);
            }
            (None, Some(&order)) if view.plan(GroupId::Process(order.to)).has_majority(view) => {
                Some(Command::Seal(self.id, order))
            }
            // The map's leader may still see the taker, and would give the order again at once.
            (None, Some(order)) if self.courier.waited_for != order.order => {
                (self.courier.waited_for, self.courier.due_at) = (order.order, now + RESEND_AFTER);
                None
            }
            // What is sealed waits for the taker, so nothing is sealed for one that is down.
            (None, Some(&order)) => {
                Some(Command::Seal(self.id, Handover { keys: Some(0), ..order }))
            }
            (None, None) => None,
        };
        let Some(command) = step else {
            self.courier.wake_at = Some(self.courier.due_at);
            return Ok(false);
        };
        self.courier.is_logging = true;
        self.group.write(cx, command, 0, Waiter::Handover);
        Ok(true)
    }

    fn offer(&mut self, cx: &mut Context<'_>, sealed: &Sealed) -> Result<(), Fault> {
        let courier = &mut self.courier;
        let group = GroupId::Process(sealed.to);
        let node = cx.view.leader_to_try(group, courier.taker_led_from.take(), courier.offers);
        courier.offers += 1;
        courier.due_at = cx.now.mono + MAX_RETRY_PAUSE;
        if let Some((node, parcel)) = node.zip(Parcel::sealed_in(self.group.table())?) {
            // On a slow link, copies of a large parcel must not pile up.
            let longest = 1 + (parcel.size() / PARCEL_BYTES) as u32;
            let pauses = 2u32.saturating_pow(courier.unanswered).min(longest);
            (courier.due_at, courier.unanswered) =
                (cx.now.mono + pauses * RESEND_AFTER, courier.unanswered + 1);
            cx.send(node, Message::Offer(sealed.to, Arc::new(parcel)));
        }
        Ok(())
    }

    fn report_handover(&mut self, cx: &mut Context<'_>, order: u64) {
        let (reported, again_at) = self.courier.reported;
        if reported == order && cx.now.mono < again_at {
            self.courier.wake_at = Some(again_at);
            return;
        }
        let again_at = cx.now.mono + HEARTBEAT_EVERY;
        (self.courier.reported, self.courier.wake_at) = ((order, again_at), Some(again_at));
        let kept = self.group.service().tenure().and_then(|tenure| tenure.interval.clone());
        let of_taker = self.courier.verdict.map(|(.., count)| count);
        let counts = of_taker.into_iter().chain([self.count()]).collect();
        let (report, view) = (Box::new(HandedOver { from: self.id, order, kept, counts }), cx.view);
        for seat in &view.plan(GroupId::Map).seats {
            cx.send(seat.node, Message::HandedOver(report.clone()));
        }
    }

    fn count(&self) -> Count {
        Count {
            process: self.id,
            applied: self.group.applied(),
            keys: self.group.service().count(),
        }
    }

    pub(super) fn on_verdict(&mut self, cx: &Context<'_>, verdict: Verdict) {
        let sealed = self.group.service().tenure().and_then(|tenure| tenure.sealed.as_ref());
        if sealed.is_none_or(|sealed| sealed.id != verdict.id) {
            return;
        }
        let (courier, now) = (&mut self.courier, cx.now.mono);
        courier.unanswered = 0;
        match verdict.result {
            Ok((accepted, count)) => {
                (courier.verdict, courier.due_at) = (Some((verdict.id, accepted, count)), now);
            }
            Err(rejection) => {
                courier.due_at = now + rejection.pause_before_retry(courier.offers as u32);
                courier.taker_led_from = rejection.leader();
            }
        }
    }

    pub(super) fn on_offer(&mut self, cx: &Context<'_>, node: PeerId, parcel: Arc<Parcel>) {
        let (size, waiter) = (parcel.size(), Waiter::Offer((node, parcel.from, parcel.id)));
        self.courier.offered_bytes += size as u64;
        self.group.write(cx, Command::Decide(parcel), size, waiter);
    }

    pub(super) fn answer_offer(
        &self,
        cx: &mut Context<'_>,
        (node, to, id): (PeerId, ProcessId, ParcelId),
        accepted: Result<bool, Rejection>,
    ) {
        let result = accepted.map(|accepted| (accepted, self.count()));
        cx.send(node, Message::Verdict(Verdict { to, id, result }));
    }
}
