//! Where a job's commands run while it is rehearsed. Nothing that they do is seen before the commit.

use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use ringkv_protocol::format::{Items, Kind, Op, Outcome, Topic};
use ringkv_protocol::keyspace::{Rehearsal, kind_in};

use super::fetcher::Fetcher;
use crate::redis::commands::Command;
use crate::redis::commands::Run;
use crate::redis::pubsub::{sum, topic_bytes};
use crate::redis::reply::{Answer, Reply, UNFITTING_OUTCOME};
use crate::redis::server::Server;
use crate::redis::shape::{Keyed, items_of, refused};

/// The most that the scripts of one batch log.
const LOGGED_LINES: usize = 100;

/// Why a job cannot go on. What it has done so far does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::redis) enum Mishap {
    /// The copy makes no sense, or a fetch has failed.
    Copy,
    Time,
    Memory,
    /// It has scanned more than a transaction may.
    Rows,
}

pub(in crate::redis) struct Stage<'a> {
    pub server: &'a Server,
    pub(super) rehearsal: &'a mut Rehearsal,
    pub(super) fetcher: &'a Fetcher,
    /// They go out after the commit.
    pub(super) messages: Vec<Topic>,
    /// So do the lines that scripts log, each with its level.
    pub(super) logged: Vec<(u8, String)>,
    /// Those of the messages and the replies.
    pub(super) bytes: usize,
    /// For those and the rehearsal.
    pub(super) most_bytes: usize,
    /// Of the channels that scripts have published to.
    pub(super) receivers: HashMap<(Bytes, bool), i64>,
    pub mishap: Option<Mishap>,
    /// That of the job that is running.
    pub(super) deadline: Instant,
}

impl Stage<'_> {
    pub(super) fn held(&self) -> usize {
        self.bytes + self.rehearsal.bytes()
    }

    fn fail<T>(&mut self, mishap: Mishap) -> Answer<T> {
        self.mishap.get_or_insert(mishap);
        Err(UNFITTING_OUTCOME)
    }

    /// Fails unless it may go on, and take so many bytes more.
    pub fn check_room(&mut self, more: usize) -> Answer<()> {
        match self.mishap {
            Some(mishap) => self.fail(mishap),
            None if self.held() + more > self.most_bytes => self.fail(Mishap::Memory),
            None if self.rehearsal.has_scanned_too_much() => self.fail(Mishap::Rows),
            None => Ok(()),
        }
    }

    pub fn room(&self) -> usize {
        self.most_bytes.saturating_sub(self.held())
    }

    /// Those that it has written so far, each with whether it is there now.
    pub fn changed_keys(&self) -> impl Iterator<Item = (&Bytes, bool)> {
        self.rehearsal.changed_keys()
    }

    /// For a read of the ring that is no step. Its error is the script's to see.
    pub fn wait_for<T>(&mut self, read: impl Future<Output = Answer<T>>) -> Answer<T> {
        let in_time = async { Ok(tokio::time::timeout_at(self.deadline.into(), read).await) };
        self.fetcher
            .wait_for(in_time)
            .and_then(Result::ok)
            .unwrap_or_else(|| self.fail(Mishap::Time))
    }

    fn outcome_of(&mut self, op: &Op) -> Answer<Outcome> {
        self.check_room(0)?;
        self.rehearsal
            .perform(op)
            .or_else(|_| self.check_room(0).and_then(|()| self.fail(Mishap::Copy)))
    }

    /// Refuses what is over a limit.
    pub fn check(&self, op: &Op) -> Answer<()> {
        Ok(self.server.settings.check_ops(std::slice::from_ref(op)).map(drop)?)
    }

    /// A refusal is an error.
    pub fn perform(&mut self, op: Op) -> Answer<Outcome> {
        self.check(&op)?;
        match self.outcome_of(&op)? {
            Outcome::Refused(refusal) => Err(refused(refusal)),
            outcome => Ok(outcome),
        }
    }

    pub fn items(&mut self, op: Op) -> Answer<Items> {
        items_of(self.perform(op)?)
    }

    pub fn kind(&mut self, key: &Bytes) -> Answer<Option<Kind>> {
        Ok(kind_in(&self.perform(Op::Type(key.clone()))?))
    }

    pub fn number(&mut self, op: Op) -> Answer<i64> {
        if let Outcome::Integer(number) = self.perform(op)? {
            Ok(number)
        } else {
            Err(UNFITTING_OUTCOME)
        }
    }

    pub fn keyed(&mut self, Keyed { ops, shape, .. }: Keyed) -> Answer {
        self.server.settings.check_ops(&ops)?;
        let outcomes: smallvec::SmallVec<[_; 1]> =
            ops.iter().map(|op| self.outcome_of(op)).collect::<Answer<_>>()?;
        Ok(shape.reply(&mut outcomes.into_iter()))
    }

    pub fn log(&mut self, level: u8, line: String) {
        self.logged.extend((self.logged.len() < LOGGED_LINES).then_some((level, line)));
    }

    /// Gives its place among the messages.
    pub(super) fn publish(&mut self, topic: Topic) -> usize {
        self.bytes += topic_bytes(&topic);
        self.messages.push(topic);
        self.messages.len() - 1
    }

    /// A script must be told the number of receivers before its message is sent.
    fn publish_and_count(&mut self, topic: Topic) -> Answer {
        self.check_room(0)?;
        let Topic::Publish { channel, is_sharded, .. } = topic.clone() else {
            return Err(UNFITTING_OUTCOME);
        };
        self.publish(topic);
        if let Some(&count) = self.receivers.get(&(channel.clone(), is_sharded)) {
            return Ok(Reply::Integer(count));
        }
        let question = Topic::Count { channel: channel.clone(), is_sharded, with_patterns: true };
        let Some(heard) = self.fetcher.wait_for(async { self.server.hub.ask(question).await })
        else {
            return self.fail(Mishap::Copy);
        };
        Ok(Reply::Integer(*self.receivers.entry((channel, is_sharded)).or_insert(sum(&heard))))
    }

    /// `None` for a command that needs a connection, or is a script.
    pub fn command(&mut self, command: &Command, arguments: &[Bytes]) -> Option<Reply> {
        let answer = match command.run {
            Run::Keyed(parse) => parse(arguments).and_then(|keyed| self.keyed(keyed)),
            Run::Composed(run) => run(self, arguments),
            Run::Publish(topic) => self.publish_and_count(topic(arguments)),
            Run::Free(answer) => answer(arguments),
            Run::Script(_) | Run::Pure(_) | Run::Local(_) | Run::Alone(_) | Run::Control(_) => {
                return None;
            }
        };
        Some(answer.unwrap_or_else(|error| error))
    }
}
