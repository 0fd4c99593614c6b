//! What only the processes of an ordered ring do: hand keys over, and take the visits of walks.

mod handover;
mod visit;

use self::handover::{Giver, Handovers, answer_offer};
pub(super) use self::visit::on_visit;
use self::visit::{Visitor, Visits, lapsed};
use super::core::Core;
use crate::Fault;
use crate::base::time::{Moment, earliest};
use crate::format::{Message, Rejection, Reply, Ticket};
use crate::group::replica::Context;
use crate::keyspace::Output;

#[derive(Default)]
pub(super) struct Ordered {
    pub handovers: Handovers,
    pub visits: Visits,
}

pub(super) enum Waiter {
    Visit(Box<Visitor>),
    /// The end of a hold that began in this term.
    LetGo {
        ticket: Ticket,
        term: u64,
    },
    /// This process's next step as a giver.
    Step,
    /// An offer, or a shipment that goes before one.
    Offer(Giver),
}

impl From<Waiter> for super::core::Waiter {
    fn from(waiter: Waiter) -> Self {
        Self::Ordered(waiter)
    }
}

impl Ordered {
    pub fn wake_at(&self) -> Option<Moment> {
        earliest([self.visits.wake_at(), self.handovers.wake_at])
    }

    pub fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        waiter: Waiter,
        result: Result<Output, Rejection>,
    ) -> Result<(), Fault> {
        match (waiter, result) {
            (Waiter::Visit(visitor), Ok(_)) => self.visits.serve(cx, core, visitor)?,
            (Waiter::Visit(visitor), Err(rejection)) => cx.respond(visitor.ticket, Err(rejection)),
            (Waiter::LetGo { ticket, term }, result) => {
                let has_led = result.is_ok() && term == core.group.term();
                cx.respond(
                    ticket,
                    has_led.then_some(Reply::HeldStill).ok_or_else(|| lapsed(core.id)),
                );
            }
            (Waiter::Step, result) => self.handovers.logged(cx.now.mono, result.err()),
            (Waiter::Offer(giver), Ok(Output::Decided(it))) => {
                answer_offer(cx, core, giver, Ok(it))
            }
            (Waiter::Offer((node, giver, id)), Ok(Output::Staged(after))) => {
                cx.send(node, Message::Staged(giver, id, after))
            }
            (Waiter::Offer(giver), Err(rejection)) => answer_offer(cx, core, giver, Err(rejection)),
            (Waiter::Offer(_), Ok(_)) => {}
        }
        Ok(())
    }
}
