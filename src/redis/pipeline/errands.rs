//! Commands that may touch any key, or that others see at once: scripts and the other jobs of
//! workshops, messages, and blocked commands. Each waits for all the commands before it, and those
//! after it wait for it. Only errands that go the same way, in order, are under way together.

use std::sync::Arc;

use ringkv_protocol::base::limits::{REDIS_ERRANDS, REDIS_READ_AHEAD_BYTES};
use ringkv_protocol::format::Topic;
use tokio::sync::oneshot;

use super::{Command, Pipeline};
use crate::redis::blocking::{self, Block};
use crate::redis::bundler::{Ended, Inbox};
use crate::redis::pubsub::topic_bytes;
use crate::redis::reply::{Protocol, Reply};
use crate::redis::session::Plan;
use crate::redis::shape::Shape;
use crate::redis::workshop::{Job, WorkshopId};

pub(in crate::redis) enum Errand {
    Job(Box<Job>),
    Publish(Topic),
    Block(Box<Block>),
}

#[derive(Default)]
pub(super) struct Errands {
    count: usize,
    way: Option<Way>,
}

enum Way {
    Workshop(WorkshopId),
    Hub,
    /// Dropping the sender ends the wait.
    Blocked(Option<oneshot::Sender<()>>),
}

/// Takes an errand's reply back. It is always used, if need be as it is dropped.
pub(in crate::redis) struct Return(Option<Box<dyn FnOnce(Reply) + Send + Sync>>);

impl Return {
    pub fn new(then: impl FnOnce(Reply) + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(then)))
    }

    fn to(inbox: Arc<Inbox>, command: u64) -> Self {
        Self::new(move |reply| inbox.put(Ended::Errand(command, Box::new(reply))))
    }

    pub fn send(mut self, reply: Reply) {
        self.0.take().into_iter().zip([reply]).for_each(|(then, reply)| then(reply));
    }
}

impl Drop for Return {
    fn drop(&mut self) {
        if let Some(then) = self.0.take() {
            then(Reply::fixed_error("UNKNOWN the node stopped before the command had ended"));
        }
    }
}

impl Pipeline {
    /// Whether the command may begin now.
    pub fn admits(&self, plan: &Plan) -> bool {
        let Errands { count, way } = &self.errands;
        let has_room = || *count < REDIS_ERRANDS && self.read_bytes < REDIS_READ_AHEAD_BYTES;
        match (plan, way) {
            (Plan::Errand(_), None) => self.has_run_dry() && (self.is_empty() || has_room()),
            (_, None) => true,
            // It may be dropped with all that follows it.
            (_, Some(Way::Blocked(_))) => false,
            (Plan::Errand(Errand::Job(_)), Some(Way::Workshop(_)))
            | (Plan::Errand(Errand::Publish(_)), Some(Way::Hub)) => has_room(),
            (Plan::Reply(_) | Plan::Wait(_), _) => true,
            (Plan::Keyed(_) | Plan::Errand(_), _) => false,
        }
    }

    pub fn push_errand(&mut self, errand: Errand, protocol: Protocol) {
        let back = Return::to(self.inbox.clone(), self.oldest + self.commands.len() as u64);
        let (bytes, way) = match errand {
            Errand::Job(job) => {
                let earlier =
                    if let Some(Way::Workshop(id)) = self.errands.way { Some(id) } else { None };
                (job.bytes(), Way::Workshop(self.server.rehearse(*job, earlier, back)))
            }
            Errand::Publish(topic) => {
                let bytes = topic_bytes(&topic);
                self.server.hub.publish(topic, back);
                (bytes, Way::Hub)
            }
            Errand::Block(block) => {
                let ((stay, is_gone), bytes) = (oneshot::channel(), block.bytes());
                tokio::spawn(blocking::serve(self.server.clone(), *block, is_gone, back));
                (bytes, Way::Blocked(Some(stay)))
            }
        };
        self.errands = Errands { count: self.errands.count + 1, way: Some(way) };
        self.in_flight += 1;
        self.admit(Command { unsettled: 1, ..Command::new(protocol, Shape::Plain, bytes) });
    }

    pub fn is_blocked(&self) -> bool {
        matches!(self.errands.way, Some(Way::Blocked(Some(_))))
    }

    /// Says whether a command was blocked. A pop that is under way still gets its reply.
    pub fn unblock(&mut self) -> bool {
        let Some(Way::Blocked(stay)) = &mut self.errands.way else { return false };
        stay.take().is_some()
    }

    pub(super) fn settle_errand(&mut self, number: u64, reply: Reply) {
        self.in_flight -= 1;
        self.errands.count -= 1;
        self.errands.way.take_if(|_| self.errands.count == 0);
        let bytes = reply.size();
        self.read_bytes += bytes;
        let command = self.command(number);
        (command.unsettled, command.read_bytes, command.reply) = (0, bytes, Some(reply));
    }
}
