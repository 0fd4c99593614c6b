//! What a workshop is given.

use std::sync::Arc;

use bytes::Bytes;
use ringkv_lua::Script;
use tokio::time::Instant;

use crate::redis::commands::{Command, Run};
use crate::redis::pipeline::Return;
use crate::redis::reply::Reply;
use crate::redis::server::Server;

/// One command, or those of a transaction.
pub(in crate::redis) struct Job {
    pub(super) parts: Vec<Part>,
    pub(super) is_transaction: bool,
    pub(super) watched: Vec<(Bytes, u64)>,
}

pub(in crate::redis) enum Part {
    Known(Reply),
    /// With its script, once that has been found.
    Command(&'static Command, Vec<Bytes>, Option<Arc<Script>>),
}

pub(super) struct Order {
    /// Shared with the thread that rehearses it.
    pub job: Arc<Job>,
    pub back: Return,
    pub since: Instant,
    has_scripts: bool,
}

impl Part {
    pub fn new(command: &'static Command, arguments: Vec<Bytes>) -> Self {
        Self::Command(command, arguments, None)
    }
}

impl Job {
    pub fn one(command: &'static Command, arguments: Vec<Bytes>) -> Self {
        Self {
            parts: vec![Part::new(command, arguments)],
            is_transaction: false,
            watched: Vec::new(),
        }
    }

    pub fn transaction(parts: Vec<Part>, watched: Vec<(Bytes, u64)>) -> Self {
        Self { parts, is_transaction: true, watched }
    }

    fn commands(&self) -> impl Iterator<Item = (&'static Command, &[Bytes])> {
        self.parts.iter().filter_map(|part| match part {
            Part::Command(command, arguments, _) => Some((*command, &arguments[..])),
            Part::Known(_) => None,
        })
    }

    pub fn bytes(&self) -> usize {
        let arguments = self.commands().flat_map(|(_, arguments)| arguments);
        let all = arguments.chain(self.watched.iter().map(|(key, _)| key));
        size_of::<Order>() + all.map(|it| size_of::<Bytes>() + it.len()).sum::<usize>()
    }

    /// Those that it names. A script may use others.
    pub(super) fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.commands().flat_map(|(command, arguments)| command.keys_in(arguments))
    }

    /// What its workshop is found by. Runs of a script without keys are likely to use the same ones.
    pub(super) fn signs(&self) -> impl Iterator<Item = &Bytes> {
        self.commands().flat_map(|(command, arguments)| match command.keys_in(arguments) {
            keys if keys.is_empty() => arguments.get(1).into_iter().collect(),
            keys => keys,
        })
    }
}

impl Order {
    pub fn new(job: Job, back: Return) -> Self {
        Self { job: Arc::new(job), back, since: Instant::now(), has_scripts: false }
    }

    pub async fn find_scripts(&mut self, server: &Server) {
        let is_done = std::mem::replace(&mut self.has_scripts, true);
        for part in Arc::get_mut(&mut self.job)
            .filter(|_| !is_done)
            .into_iter()
            .flat_map(|it| &mut it.parts)
        {
            if let Part::Command(Command { run: Run::Script(call), .. }, arguments, script) = part {
                match call.find(&server.scripts, arguments).await {
                    Ok(found) => *script = Some(found),
                    Err(reply) => *part = Part::Known(reply),
                }
            }
        }
    }
}
