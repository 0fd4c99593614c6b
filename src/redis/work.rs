//! All that a connection holds, from its input to its output, and how it moves along. It knows
//! no socket.

use ringkv_protocol::base::limits::{
    PEEKS_PER_TURN, REDIS_BACKLOG_BYTES, REDIS_COMMANDS_PER_TURN, REDIS_LOGIN_BYTES,
    REDIS_WRITE_BYTES,
};

use super::commands::Waiting;
use super::input::Input;
use super::output::Output;
use super::pipeline::{Pipeline, Turn};
use super::reply::Reply;
use super::session::{Plan, Session};
use crate::Error;

pub(super) struct Work {
    pub session: Session,
    pub input: Input,
    /// The command in the input, while it waits for those before it.
    waiting: Option<Waiting>,
    /// The same for one that only waits for the errands before it, or is an errand.
    deferred: Option<Plan>,
    pub pipeline: Pipeline,
    pub output: Output,
    /// Since it last let the other tasks have a turn.
    steps: usize,
}

/// What a connection needs before it can begin more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lack {
    Nothing,
    /// More bytes, for which there is room.
    Input,
    InputRoom,
    /// Room for a command, or for its reply.
    Room,
    /// Only a call of [`Work::run_alone`].
    Solitude,
    /// Earlier commands must end or be read first, or there will be no more.
    Progress,
}

impl Work {
    pub fn new(session: Session) -> Self {
        let pipeline = Pipeline::new(session.server.clone());
        Self {
            session,
            input: Input::default(),
            waiting: None,
            deferred: None,
            pipeline,
            output: Output::default(),
            steps: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pipeline.is_empty() && self.waiting.is_none() && self.deferred.is_none()
    }

    /// Whether to sit this turn out before it begins new commands. Peeks leave at the end of a turn,
    /// and if that had all connections, this node would then have nothing to do until the answers came.
    pub fn should_let_peeks_go(&self) -> bool {
        self.is_idle()
            && !self.input.is_empty()
            && !self.session.holding.is_in_queue()
            && self.session.server.ring.endpoint().peeks_out() >= PEEKS_PER_TURN
    }

    /// Begins commands, sends batches and encodes replies, as far as it can.
    pub fn advance(&mut self) -> Lack {
        self.pipeline.take_replies(&mut self.output);
        self.deliver_messages();
        let lack = self.start_commands();
        if self.session.quitting && self.waiting.is_none() {
            self.deferred = None;
            self.input.discard();
        }
        self.pipeline.keep_buffers(self.input.take_retired());
        self.pipeline.take_replies(&mut self.output);
        self.pipeline.send(&mut self.session.holding, self.output.len());
        self.session
            .server
            .stats
            .take_from(&mut self.session.uncounted, &mut self.pipeline.lookups);

        let may_run_alone = self.pipeline.is_empty() && self.output.len() < REDIS_BACKLOG_BYTES;
        match lack {
            _ if self.pipeline.lacks_room() => Lack::Room,
            _ if self.waiting.is_some() && may_run_alone => {
                if self.take_room_for_command() {
                    Lack::Solitude
                } else {
                    Lack::Room
                }
            }
            Lack::Progress if self.may_start() => Lack::Nothing,
            lack => lack,
        }
    }

    fn may_start(&self) -> bool {
        !self.session.quitting
            && self.waiting.is_none()
            && self.deferred.as_ref().is_none_or(|plan| self.pipeline.admits(plan))
            && self.pipeline.takes_more()
            && self.output.len() < REDIS_BACKLOG_BYTES
    }

    fn take_room_for_command(&mut self) -> bool {
        let already = self.pipeline.command_bytes() + self.session.held() + self.output.len();
        let cost = self.session.cost_of(&self.input.arguments);
        self.session.holding.take(cost, already)
    }

    fn start_commands(&mut self) -> Lack {
        self.pipeline.follow_map();
        let mut now = None;
        while self.may_start() {
            // Reads that are answered at once never fill the pipeline, or wait for anything.
            self.steps = (self.steps + 1) % REDIS_COMMANDS_PER_TURN;
            if self.steps == 0 {
                break;
            }
            let plan = match self.input.parse() {
                Ok(true) if let Some(plan) = self.deferred.take() => plan,
                Ok(true) if !self.take_room_for_command() => return Lack::Room,
                Ok(true) => self.session.plan(&self.input.arguments),
                Ok(false) if self.is_too_long_for_a_stranger() => {
                    self.last_reply(Reply::fixed_error(
                        "NOAUTH Authentication required before a command this long.",
                    ))
                }
                Ok(false) if !self.input.make_room(&mut self.session.holding) => {
                    return Lack::InputRoom;
                }
                Ok(false) if self.input.refill() => continue,
                Ok(false) => {
                    self.pipeline.end_run();
                    return Lack::Input;
                }
                Err(malformed) => self.last_reply(malformed),
            };
            match plan {
                plan if !self.pipeline.admits(&plan) => {
                    self.deferred = Some(plan);
                    break;
                }
                Plan::Errand(errand) => self.pipeline.push_errand(errand, self.session.protocol),
                Plan::Reply(reply) => self.pipeline.push_reply(reply, self.session.protocol),
                Plan::Keyed(keyed) => {
                    let (output, holding) = (&mut self.output, &mut self.session.holding);
                    let mut turn = Turn { output, holding, now: &mut now };
                    self.pipeline.push(keyed, self.session.protocol, &mut turn);
                }
                Plan::Wait(command) => {
                    self.waiting = Some(command);
                    break;
                }
            }
            self.input.finish_command();
            self.pipeline.keep_buffers(self.input.take_retired());
        }
        Lack::Progress
    }

    fn is_too_long_for_a_stranger(&self) -> bool {
        !self.session.is_logged_in && self.input.unfinished_bytes() > REDIS_LOGIN_BYTES
    }

    fn last_reply(&mut self, reply: Reply) -> Plan {
        self.session.quitting = true;
        Plan::Reply(reply)
    }

    pub async fn run_alone(&mut self) {
        let Some(command) = self.waiting.take() else { return };
        let cost = self.session.cost_of(&self.input.arguments);
        self.session.holding.leave_queue();
        self.session.holding.settle(self.held() + cost);
        let reply = command(&mut self.session, &self.input.arguments).await;
        self.session.holding.leave_queue();
        reply.unwrap_or_else(|error| error).encode(&mut self.output, self.session.protocol);
        self.input.finish_command();
        self.account();
    }

    /// Messages stay in the mailbox while the client is behind, so that one bound counts.
    pub fn takes_messages(&self) -> bool {
        self.session.subscriptions.is_some() && self.output.len() < REDIS_WRITE_BYTES
    }

    fn deliver_messages(&mut self) {
        while self.takes_messages()
            && let Some(message) =
                self.session.subscriptions.as_ref().and_then(|it| it.next_message())
        {
            message.encode(&mut self.output, self.session.protocol);
        }
    }

    /// For when the client, or the port, has gone. A blocked command ends without a reply, and so
    /// must be the last.
    pub fn unblock(&mut self) {
        self.session.quitting |= self.pipeline.unblock();
    }

    pub fn make_backlog_room(&mut self) -> bool {
        self.input.make_backlog_room(&mut self.session.holding)
    }

    /// For when no room has come. Input that cannot be taken in cannot be skipped either, so then
    /// the connection ends.
    pub fn give_up(&mut self, error: Error) {
        if self.pipeline.lacks_room() {
            return self.pipeline.give_up(&error);
        }
        if self.waiting.take().is_some() || !self.session.quitting {
            self.pipeline.push_reply(error.into(), self.session.protocol);
        }
        self.session.quitting = true;
    }

    fn held(&self) -> usize {
        self.input.held() + self.session.held() + self.pipeline.held() + self.output.held()
    }

    /// Tells the account what the connection holds. Call it before every wait.
    pub fn account(&mut self) {
        // What is only kept for later must not keep the overdraft from others.
        if self.session.holding.is_overdrawn() {
            self.pipeline.trim();
            self.output.trim();
        }
        self.session.holding.settle(self.held());
    }

    /// Frees the buffers that are only kept for later commands.
    pub fn trim(&mut self) {
        self.input.trim();
        self.pipeline.keep_buffers(self.input.take_retired());
        self.pipeline.trim();
        self.output.trim();
    }
}
