//! MULTI, EXEC and WATCH. A transaction is one run of operations on named keys.

use std::collections::BTreeMap;
use std::mem::take;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::{MAX_REQUEST_BYTES, REDIS_READ_BYTES};
use ringkv_protocol::format::{Op, Outcome};
use smallvec::SmallVec;

use super::{Command, Run};
use crate::redis::pipeline::Errand;
use crate::redis::reply::{Answer, OK, Reply, UNFITTING_OUTCOME};
use crate::redis::session::{Plan, Session};
use crate::redis::shape::{Keyed, Shape, Step};
use crate::redis::workshop::{Job, Part};

#[derive(Default)]
pub(in crate::redis) struct Transaction {
    queued: Vec<(&'static Command, Vec<Bytes>)>,
    bytes: usize,
    arguments: usize,
    spoilt: bool,
}

#[derive(Default)]
pub(in crate::redis) struct Watched {
    versions: BTreeMap<Bytes, u64>,
    bytes: usize,
    /// A WATCH failed, so a change could go unnoticed.
    incomplete: bool,
}

fn size_of_all(arguments: &[Bytes]) -> usize {
    arguments.iter().map(|argument| argument.len() + size_of::<Bytes>()).sum()
}

/// A slice would keep the whole buffer that it was read into, but a long one has that to itself.
pub(in crate::redis) fn detach(argument: &Bytes) -> Bytes {
    if argument.len() > REDIS_READ_BYTES {
        argument.clone()
    } else {
        Bytes::copy_from_slice(argument)
    }
}

fn too_large(what: &str) -> Reply {
    Reply::error(format!("ERR {what} would be over {MAX_REQUEST_BYTES} bytes; split the work"))
}

impl Watched {
    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
    }

    /// A tree's nodes may be half empty.
    pub fn held(&self) -> usize {
        self.bytes + self.versions.len() * size_of::<(Bytes, u64)>()
    }
}

impl Transaction {
    pub fn held(&self) -> usize {
        let list = self.queued.capacity() * size_of::<(&'static Command, Vec<Bytes>)>();
        if self.queued.is_empty() { 0 } else { self.bytes + list }
    }

    pub fn arguments(&self) -> usize {
        self.arguments
    }

    /// EXEC will refuse it.
    fn spoil(&mut self) {
        (self.spoilt, self.queued, self.arguments) = (true, Vec::new(), 0);
    }

    pub fn queue(&mut self, command: &'static Command, arguments: &[Bytes]) -> Answer {
        self.bytes = self.bytes.saturating_add(size_of_all(arguments));
        let refusal = match command.run {
            _ if self.bytes > MAX_REQUEST_BYTES => too_large("the transaction"),
            run if !matches!(run, Run::Local(_) | Run::Alone(_) | Run::Control(_))
                || command.name == "unwatch" =>
            {
                if !self.spoilt {
                    self.queued.push((command, arguments.iter().map(detach).collect()));
                    self.arguments += arguments.len();
                }
                return Ok(Reply::Status("QUEUED"));
            }
            Run::Alone(_) if command.group == "keyspace" => Reply::error(format!(
                "CROSSSLOT '{}' covers all keys, and a transaction only those that it names; \
                 send it outside MULTI",
                command.name
            )),
            _ => Reply::fixed_error("ERR Command not allowed inside a transaction"),
        };
        self.spoil();
        Err(refusal)
    }
}

pub(super) fn multi(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    if session.transaction.is_some() {
        return Err(Reply::fixed_error("ERR MULTI calls can not be nested"));
    }
    session.transaction = Some(Transaction::default());
    Ok(Plan::Reply(OK))
}

pub(super) fn discard(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    session.transaction.take().ok_or(Reply::fixed_error("ERR DISCARD without MULTI"))?;
    session.watched = Watched::default();
    Ok(Plan::Reply(OK))
}

/// EXEC with arguments ends the transaction, where another command would only spoil it.
pub(in crate::redis) fn refuse(session: &mut Session, arguments: &[Bytes], error: Reply) -> Reply {
    match error {
        Reply::Error(text) if super::is(&arguments[0], "exec") => {
            (session.transaction, session.watched) = (None, Watched::default());
            let cause = text.trim_start_matches("ERR ");
            Reply::error(format!("EXECABORT Transaction discarded because of: {cause}"))
        }
        error => {
            session.transaction.iter_mut().for_each(Transaction::spoil);
            error
        }
    }
}

pub(super) fn exec(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    let transaction =
        session.transaction.take().ok_or(Reply::fixed_error("ERR EXEC without MULTI"))?;
    let watched = take(&mut session.watched);
    if transaction.spoilt {
        return Err(Reply::fixed_error(
            "EXECABORT Transaction discarded because of previous errors.",
        ));
    }
    if watched.incomplete {
        return Ok(Plan::Reply(Reply::NilArray));
    }
    let known = |command: &Command, arguments: &[Bytes]| match command.run {
        Run::Free(answer) => answer(arguments).unwrap_or_else(|error| error),
        Run::Pure(answer) => answer(session, arguments).unwrap_or_else(|error| error),
        // UNWATCH, which has nothing left to do.
        _ => OK,
    };
    let is_rehearsed = |run| matches!(run, Run::Composed(_) | Run::Script(_) | Run::Publish(_));
    if transaction.queued.iter().any(|(command, _)| is_rehearsed(command.run)) {
        let part = |(command, arguments): (&'static Command, Vec<Bytes>)| match command.run {
            run if is_rehearsed(run) || matches!(run, Run::Keyed(_)) => {
                Part::new(command, arguments)
            }
            _ => Part::Known(known(command, &arguments)),
        };
        let parts = transaction.queued.into_iter().map(part).collect();
        let job = Job::transaction(parts, watched.versions.into_iter().collect());
        return Ok(Plan::Errand(Errand::Job(Box::new(job))));
    }
    let mut ops = SmallVec::new();
    let steps = transaction.queued.iter().map(|(command, arguments)| match command.run {
        Run::Keyed(parse) => parse(arguments).map_or_else(Step::Known, |keyed| {
            let step = Step::Outcomes(keyed.ops.len(), keyed.shape);
            ops.extend(keyed.ops);
            step
        }),
        _ => Step::Known(known(command, arguments)),
    });
    let shape = Shape::Transaction(steps.collect());
    if ops.is_empty() && watched.is_empty() {
        return Ok(Plan::Reply(shape.reply(&mut [Outcome::Integer(1)].into_iter())));
    }
    ops.insert(
        0,
        Op::Begin { watched: watched.versions.into_iter().collect(), span: ops.len() as u32 },
    );
    session.plan_keyed(Keyed::new(ops, shape), true)
}

pub(super) fn watch(session: &mut Session, _: &[Bytes]) -> Answer<Plan> {
    if session.transaction.is_some() {
        return Err(Reply::fixed_error("ERR WATCH inside MULTI is not allowed"));
    }
    Ok(Plan::Wait(|session, arguments| {
        Box::pin(async move {
            let read = read_versions(session, &arguments[1..]).await;
            session.watched.incomplete |= read.is_err();
            read.map(|()| OK)
        })
    }))
}

async fn read_versions(session: &mut Session, keys: &[Bytes]) -> Answer<()> {
    let Session { server, watched, .. } = session;
    let new = keys.iter().filter(|&key| !watched.versions.contains_key(key));
    let new = new.map(detach);
    let new: Vec<_> = new.unique().collect();
    if watched.bytes + size_of_all(&new) > MAX_REQUEST_BYTES {
        return Err(too_large("the watched keys"));
    }
    watched.bytes += size_of_all(&new);
    let ops = || new.iter().map(|key| Op::Version { key: key.clone() }).collect();
    let versions = server.patiently(|| server.ring.run_each(ops())).await?;
    for (key, outcome) in new.into_iter().zip(versions) {
        let Outcome::Integer(version) = outcome else { return Err(UNFITTING_OUTCOME) };
        watched.versions.insert(key, version.unsigned_abs());
    }
    Ok(())
}

pub(super) fn unwatch(session: &mut Session, _: &[Bytes]) -> Answer {
    session.watched = Watched::default();
    Ok(OK)
}
