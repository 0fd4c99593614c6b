//! What a connection remembers between commands, and what it does with each.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use ringkv_protocol::base::limits::{MAX_REQUEST_BYTES, REDIS_LOGIN_COMMANDS};
use ringkv_protocol::base::partition::slot;
use ringkv_protocol::format::Op;
use tokio::time::Instant;

use super::commands::transaction::{self, Transaction, Watched};
use super::commands::{self, Run, Waiting};
use super::pipeline::OP_BYTES;
use super::reply::{Answer, Protocol, Reply};
use super::room::Holding;
use super::server::{Client, Server};
use super::shape::Keyed;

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
    /// The next command is served here, wherever its leader is.
    pub asking: bool,
    /// No more commands are begun.
    pub quitting: bool,
}

// Boxing the large variant would cost every GET and SET an allocation.
#[allow(clippy::large_enum_variant)]
pub(super) enum Plan {
    Reply(Reply),
    Keyed(Keyed),
    /// It runs alone, after the commands before it.
    Wait(Waiting),
}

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
            asking: false,
            quitting: false,
        }
    }

    /// What its transaction and its watches take.
    pub fn held(&self) -> usize {
        self.transaction.as_ref().map_or(0, Transaction::held) + self.watched.held()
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
        if let Some(transaction) = &mut self.transaction
            && !matches!(command.run, Run::Control(_))
        {
            return transaction.queue(command, arguments).map(Plan::Reply);
        }
        match command.run {
            Run::Keyed(parse) => {
                let mut keyed = parse(arguments)?;
                self.check(&keyed)?;
                let moved = if asking { None } else { self.moved(&mut keyed) };
                Ok(moved.map_or(Plan::Keyed(keyed), Plan::Reply))
            }
            Run::Pure(answer) => answer(self, arguments).map(Plan::Reply),
            Run::Local(answer) => answer(self, arguments).map(Plan::Reply),
            Run::Control(plan) => plan(self, arguments),
            Run::Alone(command) => Ok(Plan::Wait(command)),
        }
    }

    /// Refuses what is over a limit.
    pub fn check(&self, keyed: &Keyed) -> Answer<()> {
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
