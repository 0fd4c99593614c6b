//! What a connection remembers between commands, and what it does with each.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use ringkv_protocol::base::limits::{MAX_REQUEST_BYTES, REDIS_LOGIN_COMMANDS};
use ringkv_protocol::base::partition::slot;
use ringkv_protocol::format::{Op, Version};
use tokio::time::Instant;

use super::commands::transaction::{self, Transaction, Watched};
use super::commands::{self, Command, Run, Waiting};
use super::pipeline::{Errand, OP_BYTES};
use super::pubsub::{Mailbox, Subscriptions};
use super::reply::{Answer, Protocol, Reply};
use super::room::Holding;
use super::server::{Client, Server};
use super::shape::Keyed;
use super::workshop::Job;

/// Room for the two operations that the pipeline may put before a command's own.
const PREAMBLE_BYTES: usize = 64;
/// About a line of CLIENT LIST.
const CLIENT_LINE_BYTES: usize = 256;

pub(super) struct Session {
    pub server: Arc<Server>,
    pub holding: Holding,
    pub id: u64,
    pub is_logged_in: bool,
    /// The commands that it has sent while it was not.
    tries: u32,
    pub protocol: Protocol,
    pub transaction: Option<Transaction>,
    pub watched: Watched,
    pub subscriptions: Option<Box<Subscriptions>>,
    /// The next command is served here, wherever its leader is.
    pub asking: bool,
    /// No more commands are begun.
    pub quitting: bool,
    /// The commands that its port has yet to count.
    pub uncounted: u64,
}

// Boxing the large variant would cost every GET and SET an allocation.
#[allow(clippy::large_enum_variant)]
pub(super) enum Plan {
    Reply(Reply),
    Keyed(Keyed),
    Errand(Errand),
    /// It runs alone, after the commands before it.
    Wait(Waiting),
}

/// For a ring that is too old. Sent with others, the command would have them refused too.
pub(super) const REFUSE_COLLECTIONS: Plan = Plan::Wait(|session, _| {
    Box::pin(async {
        session.server.require_collections().await?;
        Err(Reply::fixed_error("TRYAGAIN the ring has only just been upgraded"))
    })
});

impl Session {
    pub fn new(server: Arc<Server>, id: u64, address: SocketAddr) -> Self {
        let client = Client {
            address,
            connected: Instant::now(),
            name: String::new(),
            library: String::new(),
            library_version: String::new(),
        };
        server.clients.lock().insert(id, client);
        Self {
            is_logged_in: server.guard.password.is_none(),
            tries: 0,
            holding: Holding::new(server.room.clone()),
            server,
            id,
            protocol: Protocol::Resp2,
            transaction: None,
            watched: Watched::default(),
            subscriptions: None,
            asking: false,
            quitting: false,
            uncounted: 0,
        }
    }

    /// What its transaction, its watches and its subscriptions take.
    pub fn held(&self) -> usize {
        let subscriptions = self.subscriptions.as_ref().map_or(0, |it| it.held());
        self.transaction.as_ref().map_or(0, Transaction::held) + self.watched.held() + subscriptions
    }

    pub fn mailbox(&self) -> Option<Arc<Mailbox>> {
        self.subscriptions.as_ref().map(|it| it.mailbox.clone())
    }

    /// In RESP2 a client could not tell a reply from a message.
    pub fn only_listens(&self) -> bool {
        self.subscriptions.is_some() && self.protocol == Protocol::Resp2
    }

    /// About what a command takes once it is planned, beyond its arguments and the values it reads.
    pub fn cost_of(&self, arguments: &[Bytes]) -> usize {
        match (arguments, &self.transaction) {
            ([name], Some(transaction)) if commands::is(name, "exec") => {
                transaction.arguments() * OP_BYTES
            }
            ([name, what], _) if commands::is(name, "client") && commands::is(what, "list") => {
                self.server.room.connections() * CLIENT_LINE_BYTES
            }
            _ => arguments.len() * OP_BYTES,
        }
    }

    /// There is at least one argument: the command's name.
    pub fn plan(&mut self, arguments: &[Bytes]) -> Plan {
        let asking = std::mem::take(&mut self.asking);
        let plan = self.try_plan(arguments, asking).unwrap_or_else(Plan::Reply);
        self.tries = if self.is_logged_in { 0 } else { self.tries + 1 };
        self.quitting |= self.tries >= REDIS_LOGIN_COMMANDS;
        plan
    }

    fn try_plan(&mut self, arguments: &[Bytes], asking: bool) -> Answer<Plan> {
        let command = commands::resolve(arguments).map_err(|error| {
            // The parser knows HTTP by its first line. Redis knows it by these, and so closes too.
            self.quitting |=
                commands::is(&arguments[0], "post") || commands::is(&arguments[0], "host:");
            transaction::refuse(self, arguments, error)
        })?;
        if !self.is_logged_in && !command.needs_no_login() {
            return Err(Reply::fixed_error("NOAUTH Authentication required."));
        }
        self.uncounted += 1;
        if self.only_listens() {
            commands::pubsub::check_for_subscriber(command, arguments)?;
        }
        if let Some(transaction) = &mut self.transaction
            && !matches!(command.run, Run::Control(_))
        {
            return transaction.queue(command, arguments).map(Plan::Reply);
        }
        if let Some(block) = command.block(arguments)? {
            self.server.check_keys(command, arguments)?;
            return Ok(Plan::Errand(Errand::Block(Box::new(block))));
        }
        match command.run {
            Run::Keyed(parse) => self.plan_keyed(parse(arguments)?, asking),
            Run::Composed(_) if let Some(keyed) = command.shortcut(arguments) => {
                self.plan_keyed(keyed, asking)
            }
            Run::Composed(_) | Run::Script(_) => self.plan_job(command, arguments),
            Run::Publish(topic) => Ok(Plan::Errand(Errand::Publish(topic(arguments)))),
            Run::Free(answer) => answer(arguments).map(Plan::Reply),
            Run::Pure(answer) => answer(self, arguments).map(Plan::Reply),
            Run::Local(answer) => answer(self, arguments).map(Plan::Reply),
            Run::Control(plan) => plan(self, arguments),
            Run::Alone(command) => Ok(Plan::Wait(command)),
        }
    }

    /// With `asking` it is served here, wherever its leader is.
    pub fn plan_keyed(&self, mut keyed: Keyed, asking: bool) -> Answer<Plan> {
        self.check(&mut keyed)?;
        let moved = if asking { None } else { self.moved(&mut keyed) };
        if !self.server.has_transactions() && keyed.ops.iter().any(|op| op.since() > Version::FIRST)
        {
            return Ok(REFUSE_COLLECTIONS);
        }
        Ok(moved.map_or(Plan::Keyed(keyed), Plan::Reply))
    }

    fn plan_job(&self, command: &'static Command, arguments: &[Bytes]) -> Answer<Plan> {
        self.server.check_keys(command, arguments)?;
        Ok(Plan::Errand(Errand::Job(Box::new(Job::one(command, arguments.into())))))
    }

    /// Refuses what is over a limit. A ring that has no collections yet is asked in its own words.
    fn check(&self, keyed: &mut Keyed) -> Answer<()> {
        for op in &mut keyed.ops {
            match op {
                Op::Take(key) if !self.server.has_transactions() => {
                    *op = Op::Delete { key: key.clone() }
                }
                Op::Type(key) if !self.server.has_transactions() => {
                    *op = Op::Exists { key: key.clone() }
                }
                _ => {}
            }
        }
        let bytes = self.server.settings.check_ops(&keyed.ops)?;
        if bytes + PREAMBLE_BYTES > MAX_REQUEST_BYTES {
            return Err(Reply::error(format!(
                "ERR the request is too near its limit of {MAX_REQUEST_BYTES} bytes; split it"
            )));
        }
        Ok(())
    }

    fn share_a_process(&self, keyed: &Keyed) -> bool {
        matches!(&keyed.ops[..], [op] if !op.may_have_several_keys())
            || self.server.first_map.has_together(keyed.ops.iter().flat_map(Op::keys))
    }

    fn moved(&self, keyed: &mut Keyed) -> Option<Reply> {
        let surveyor = self.server.surveyor.as_ref()?;
        // A client that was sent elsewhere would leave its watches behind.
        if !self.watched.is_empty() || !self.share_a_process(keyed) {
            return None;
        }
        let key = keyed.ops.first()?.keys().next()?;
        let process = self.server.first_map.process_of(key);
        keyed.process = (!self.server.settings.is_ordered()).then_some(process);
        let address = surveyor.redirect(process)?;
        Some(Reply::error(format!("MOVED {} {address}", slot(key))))
    }

    pub fn client<T: Default>(&self, visit: impl FnOnce(&mut Client) -> T) -> T {
        self.server.clients.lock().get_mut(&self.id).map(visit).unwrap_or_default()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.server.clients.lock().remove(&self.id);
    }
}
