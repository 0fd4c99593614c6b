//! A transaction written as lines: in the input of `ringkv txn`, or between `begin` and `commit`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;
use ringkv::{Batch, Bytes, Ring};
use ringkv_protocol::base::limits::MAX_REQUEST_BYTES;
use serde_json::json;

use super::grammar::{Grammar, Parsed};
use super::ledger::Write;
use super::source;
use super::step::{Action, Step};
use crate::cli::failure::Failure;
use crate::cli::options::Options;
use crate::cli::output::{Output, json_bytes};
use crate::cli::session::Session;
use crate::cli::verbs::Verb;

const VERBS: [&str; 5] = ["expect", "expect-missing", "store", "retrieve", "delete"];
const SHOWN_CHARACTERS: usize = 200;
/// A link sends at the end of the runtime's turn, and may take one more to be run.
const TURNS_TO_SEND: usize = 3;

#[derive(Args)]
pub struct TxnCommand {
    /// A file with a line for each of `expect KEY VALUE`, `expect-missing KEY`, `store KEY VALUE`,
    /// `retrieve KEY` and `delete KEY` [default: standard input]
    file: Option<PathBuf>,
}

#[derive(Default)]
pub struct Transaction {
    batch: Batch,
    /// As they were written.
    lines: Vec<String>,
    retrieved: Vec<Bytes>,
    pub writes: Vec<Write>,
    bytes: usize,
    /// One of its lines was refused, and the rest must not run without that one.
    is_spoilt: bool,
}

/// The transaction that has been begun, if one has.
#[derive(Default)]
pub struct Block(Option<Transaction>);

pub enum Taken {
    /// The step has nothing to do with a transaction.
    No,
    Yes,
    ToCommit(Transaction),
}

impl TxnCommand {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let file = self.file.filter(|file| file.as_os_str() != "-");
        let text = file.as_deref().map_or_else(source::read_standard_input, source::read)?;
        let name = file.as_deref().unwrap_or(source::STANDARD_INPUT.as_ref());
        let (mut grammar, mut transaction) = (Grammar::new(), Transaction::default());
        let mut is_input_free = file.is_some();
        for (number, line) in (1..).zip(text.lines()) {
            let mut add = || {
                let mut step = match grammar.parse(line).map_err(|it| mistake_in(line, it))? {
                    Parsed::Nothing => return Ok(()),
                    Parsed::Help(_) => return Err(mistake_in(line, asks_for_help())),
                    Parsed::Step(step) => step,
                };
                if let Some(verb) = step.verb_mut()
                    && verb.input().is_some()
                {
                    if !std::mem::take(&mut is_input_free) {
                        let advice = "standard input has been read already, and a value of `-` stands for it";
                        return Err(Failure::usage(advice));
                    }
                    verb.read_input()?;
                }
                transaction.add(&step)
            };
            add().map_err(|failure| failure.at(source::place(name, number)))?;
        }
        let ring = Session::default().ring(options).await?;
        transaction.commit(&ring, &mut Output::printed(options.json)).await
    }
}

fn misplaced() -> Failure {
    Failure::usage(format!("a transaction has only these verbs: {}", VERBS.join(", ")))
}

pub fn asks_for_help() -> Failure {
    Failure::usage("this line asks for help; put `--` before such a value")
}

/// The grammar's own advice on an unknown verb would name those of scripts.
fn mistake_in(line: &str, failure: Failure) -> Failure {
    let verb = line.split_whitespace().next().unwrap_or_default().to_lowercase().replace('_', "-");
    if VERBS.contains(&verb.as_str()) { failure } else { misplaced() }
}

fn check_bare(step: &Step) -> Result<(), Failure> {
    if step.expectation.is_some() {
        Err(Failure::usage(
            "a line of a transaction has no answer yet; use `expect`, or `=>` after `commit`",
        ))
    } else if step.options != Options::default() {
        Err(Failure::usage(
            "this flag is for a whole transaction; give it to `commit`, or to `ringkv txn`",
        ))
    } else {
        Ok(())
    }
}

impl Transaction {
    fn add(&mut self, step: &Step) -> Result<(), Failure> {
        check_bare(step)?;
        self.bytes += step.text.len();
        if self.bytes > 2 * MAX_REQUEST_BYTES {
            let advice = format!("the transaction is over {MAX_REQUEST_BYTES} bytes; split it");
            return Err(Failure::usage(advice));
        }
        let batch = std::mem::take(&mut self.batch);
        self.batch = match &step.action {
            Action::Expect { key, value } => batch.expect(key.as_bytes(), value.as_bytes()),
            Action::ExpectMissing { key } => batch.expect_missing(key.as_bytes()),
            Action::Verb(Verb::Store { key, value, ttl: None }) => {
                batch.store(key.as_bytes(), value.as_bytes())
            }
            Action::Verb(Verb::Store { key, value, ttl: Some(ttl) }) => {
                batch.store_with_ttl(key.as_bytes(), value.as_bytes(), *ttl)
            }
            Action::Verb(Verb::Delete { key }) => batch.delete(key.as_bytes()),
            Action::Verb(Verb::Retrieve { key }) => {
                self.retrieved.push(Bytes::copy_from_slice(key.as_bytes()));
                batch.retrieve(key.as_bytes())
            }
            _ => return Err(misplaced()),
        };
        if let Action::Verb(verb) = &step.action {
            self.writes.extend(Write::by(verb));
        }
        self.lines.push(step.text.clone());
        Ok(())
    }

    /// Answers with each value that it has retrieved.
    pub async fn commit(self, ring: &Ring, output: &mut Output) -> Result<(), Failure> {
        let applied = ring.apply(self.batch).await;
        // The conclusion must go out before the program ends, or the keys stay locked for a while.
        for _ in 0..TURNS_TO_SEND {
            tokio::task::yield_now().await;
        }
        let applied = applied?;
        if let Some(place) = applied.missed {
            let mut rest = self.lines.get(place).map_or("", String::as_str).chars();
            let mut line: String = rest.by_ref().take(SHOWN_CHARACTERS).collect();
            line.extend(rest.next().map(|_| "..."));
            return Err(Failure::failed(format!(
                "nothing has changed: `{line}` does not hold at step {}",
                place + 1
            )));
        }
        if self.retrieved.is_empty() {
            return output.text("committed", json!({ "committed": true }));
        }
        self.retrieved.iter().zip(applied.values).try_for_each(|(key, value)| {
            let mut json = json_bytes("key", Some(key));
            json.extend(json_bytes("value", value.as_deref()));
            output.data(value.as_deref(), json)
        })
    }
}

impl Block {
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Call when a line was refused. If that was to begin one, the next lines must not run alone.
    /// Gives what to tell the user, if there is a transaction to spoil.
    pub fn spoil(&mut self, line: &str) -> Option<Failure> {
        let begins =
            line.split_whitespace().next().is_some_and(|it| it.eq_ignore_ascii_case("begin"));
        (begins || self.is_open()).then(|| {
            self.0 = Some(Transaction { is_spoilt: true, ..Transaction::default() });
            Failure::failed("this transaction can no longer commit; `abort` it, and begin again")
        })
    }

    pub fn take(&mut self, step: &Step) -> Result<Taken, Failure> {
        match (&step.action, &mut self.0) {
            (Action::Begin, Some(_)) => {
                return Err(Failure::usage("a transaction is open already, and they do not nest"));
            }
            (Action::Begin, None) => {
                self.0 = check_bare(step).map(|()| Some(Default::default()))?
            }
            (Action::Abort, Some(_)) => self.0 = None,
            (Action::Commit, Some(_)) => {
                let whole = self.0.take().filter(|it| !it.is_spoilt);
                let cause = "nothing has changed, since a line of the transaction was refused";
                return whole.map(Taken::ToCommit).ok_or_else(|| Failure::failed(cause));
            }
            (_, Some(transaction)) => transaction.add(step)?,
            (
                Action::Commit
                | Action::Abort
                | Action::Expect { .. }
                | Action::ExpectMissing { .. },
                None,
            ) => {
                return Err(outside());
            }
            (_, None) => return Ok(Taken::No),
        }
        Ok(Taken::Yes)
    }

    /// Call after the last line.
    pub fn check_closed(&self) -> Result<(), Failure> {
        let open = || Failure::usage("the transaction has no `commit`, so nothing of it is done");
        if self.is_open() { Err(open()) } else { Ok(()) }
    }
}

pub(super) fn outside() -> Failure {
    Failure::usage("no transaction is open; put `begin` before this line")
}

#[test]
fn after_a_refused_begin_nothing_runs_until_the_commit_has_failed() {
    let (mut block, mut grammar) = (Block::default(), Grammar::new());
    assert!(block.spoil("store a").is_none());
    assert!(block.spoil("BEGIN --timeout 1s").is_some());
    let taken = ["store a 1", "commit", "store a 1"].map(|line| {
        let Ok(Parsed::Step(step)) = grammar.parse(line) else { panic!("{line}") };
        block.take(&step)
    });
    assert!(matches!(taken, [Ok(Taken::Yes), Err(_), Ok(Taken::No)]));
}
