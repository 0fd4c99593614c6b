//! Carries steps out, on the nodes that they started or else on the ring at `--node`.

use std::path::PathBuf;

use ringkv::Cookie;
use ringkv_actors::random;
use rustix::process::Signal;
use serde_json::json;

use super::ledger::{Ledger, Write};
use super::step::{Action, Step};
use super::transaction::{self, Block, Taken, Transaction};
use crate::cli::failure::Failure;
use crate::cli::local::LocalRing;
use crate::cli::options::Options;
use crate::cli::output::{Answer, Output, counted};
use crate::cli::session::Session;

pub struct Runner {
    options: Options,
    logs: Option<PathBuf>,
    session: Session,
    ledger: Ledger,
    local: Option<LocalRing>,
    pub block: Block,
}

impl Runner {
    pub fn new(options: Options, logs: Option<PathBuf>) -> Self {
        Self {
            options,
            logs,
            session: Session::default(),
            ledger: Ledger::default(),
            local: None,
            block: Block::default(),
        }
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// A step may answer and yet fail, as a swap that does not take place does.
    pub async fn run(&mut self, step: &Step) -> (Vec<Answer>, Result<(), Failure>) {
        let mut output = Output::Kept(Vec::new());
        let result = self.carry_out(step, &mut output).await;
        (if let Output::Kept(answers) = output { answers } else { Vec::new() }, result)
    }

    /// Fails if one of the started nodes has died by itself.
    pub fn check_nodes(&mut self) -> Result<(), Failure> {
        self.local.as_mut().map_or(Ok(()), LocalRing::reap)
    }

    pub async fn carry_out(&mut self, step: &Step, output: &mut Output) -> Result<(), Failure> {
        match self.block.take(step)? {
            Taken::No => {}
            Taken::Yes => return Ok(()),
            Taken::ToCommit(transaction) => return self.commit(step, transaction, output).await,
        }
        // The run's own --timeout is for requests, and far too short for a node to join.
        let patience = step.options.timeout;
        match &step.action {
            Action::Verb(verb) => {
                let (options, write) = (self.aim(step)?, Write::by(verb));
                let result = self.session.run(verb, &options, output).await;
                if let Some(write) = write {
                    self.ledger.record(write, &result);
                }
                result
            }
            Action::Begin
            | Action::Expect { .. }
            | Action::ExpectMissing { .. }
            | Action::Commit
            | Action::Abort => Err(transaction::outside()),
            Action::Fill { count } => {
                let ring = self.session.ring(&self.aim(step)?).await?;
                self.ledger.fill(&ring, *count).await?;
                let keys = counted(*count as usize, "key");
                output.text(format!("{keys} stored"), json!({ "count": count }))
            }
            Action::Verify => {
                let ring = self.session.ring(&self.aim(step)?).await?;
                let count = self.ledger.verify(&ring).await?;
                output.text(format!("{} intact", counted(count, "key")), json!({ "count": count }))
            }
            Action::Sleep { duration } => {
                tokio::time::sleep(*duration).await;
                Ok(())
            }
            Action::Start { name, flags } => {
                if self.local.is_none() {
                    self.make_local_ring()?;
                }
                put_started(output, name, &self.nodes(name)?.start(name, flags, patience).await?)
            }
            Action::Restart { name } => {
                put_started(output, name, &self.nodes(name)?.restart(name, patience).await?)
            }
            Action::Kill { name } => {
                self.nodes(name)?.kill(name)?;
                output.text(format!("{name} is dead"), json!({ "killed": name }))
            }
            Action::Pause { name } => {
                self.nodes(name)?.signal(name, Signal::STOP)?;
                output.text(format!("{name} is paused"), json!({ "paused": name }))
            }
            Action::Resume { name } => {
                self.nodes(name)?.signal(name, Signal::CONT)?;
                output.text(format!("{name} is running"), json!({ "resumed": name }))
            }
        }
    }

    async fn commit(
        &mut self,
        step: &Step,
        mut transaction: Transaction,
        output: &mut Output,
    ) -> Result<(), Failure> {
        let (ring, writes) =
            (self.session.ring(&self.aim(step)?).await?, std::mem::take(&mut transaction.writes));
        let result = transaction.commit(&ring, output).await;
        writes.into_iter().for_each(|write| self.ledger.record(write, &result));
        result.inspect_err(|_| self.session.disconnect())
    }

    /// The step's flags, pointed at the started nodes if there are any.
    fn aim(&self, step: &Step) -> Result<Options, Failure> {
        let options = step.options.or(&self.options);
        match self.local.as_ref().map(LocalRing::addresses) {
            None => Ok(options),
            Some(node) if node.is_empty() => {
                Err(Failure::failed("no node is running; `start` or `restart` one"))
            }
            Some(node) => Ok(Options { node, ..options }),
        }
    }

    /// For a step that changes the nodes. The next request connects afresh, so that it is not sent
    /// to a node that is known here to be dead or paused.
    fn nodes(&mut self, name: &str) -> Result<&mut LocalRing, Failure> {
        self.session.disconnect();
        self.check_nodes()?;
        let unknown = || Failure::usage(format!("no node was started; `start {name}` first"));
        self.local.as_mut().ok_or_else(unknown)
    }

    fn make_local_ring(&mut self) -> Result<(), Failure> {
        let secret = format!("{:016x}{:016x}", random()?, random()?);
        let cookie = Cookie::new(&secret)?;
        self.local =
            Some(LocalRing::new(vec![("RINGKV_COOKIE", secret.into())], self.logs.clone())?);
        self.session.cookie = Some(cookie);
        self.ledger = Ledger::default();
        Ok(())
    }
}

fn put_started(output: &mut Output, name: &str, address: &str) -> Result<(), Failure> {
    let json = json!({ "started": name, "address": address });
    output.text(format!("{name} is available at {address}"), json)
}
