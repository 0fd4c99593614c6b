//! One line's work, and whether it went as the line expects.

use std::ffi::OsString;
use std::time::Duration;

use clap::{Subcommand, value_parser};
use ringkv::Error;
use serde_json::{Deserializer, Value};

use crate::cli::failure::{Failure, Kind};
use crate::cli::options::Options;
use crate::cli::output::{Answer, json_line, quoted};
use crate::cli::verbs::Verb;
use crate::cli::{local, parsing};

/// `verify` keeps every key in memory.
const MAX_FILL: i64 = 10_000_000;

pub struct Step {
    /// As it was written, without the expectation.
    pub text: String,
    pub action: Action,
    pub options: Options,
    pub expectation: Option<Expectation>,
}

#[derive(Subcommand)]
pub enum Action {
    #[command(flatten)]
    Verb(Verb),
    /// Keep the lines up to `commit`, to run them as one transaction
    Begin,
    /// In a transaction: change nothing unless the key holds this value
    #[command(allow_negative_numbers = true)]
    Expect { key: OsString, value: OsString },
    /// In a transaction: change nothing unless the key is missing
    #[command(allow_negative_numbers = true)]
    ExpectMissing { key: OsString },
    /// Run the lines since `begin`, and print the values that they retrieve
    Commit,
    /// Forget the lines since `begin`
    Abort,
    /// Start a node in a temporary folder, joined to those started before
    Start {
        #[arg(value_parser = parsing::node_name)]
        name: String,
        /// Those of `ringkv node`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
    /// End a started node with SIGKILL
    Kill { name: String },
    /// Start a node again on its folder, killing it first if it runs
    Restart { name: String },
    /// Freeze a started node
    Pause { name: String },
    /// Let a paused node go on
    Resume { name: String },
    /// Do nothing for a while
    Sleep {
        #[arg(value_parser = parsing::duration)]
        duration: Duration,
    },
    /// Store key:1 to key:COUNT, with the values value:1 and so on
    Fill {
        #[arg(value_parser = value_parser!(u32).range(0..=MAX_FILL))]
        count: u32,
    },
    /// Check that every key stored here, and not deleted, has its value
    Verify,
}

pub enum Expectation {
    Failure,
    Output {
        /// Without their quotes, and one space apart.
        words: String,
        /// With its quotes, which JSON needs.
        written: String,
    },
}

/// `Ok(Some(..))` is a failure that was expected.
pub type Verdict = Result<Option<Failure>, Failure>;

impl Step {
    /// Finds the mistakes that show in this line alone.
    pub fn check(&self, outer: &Options) -> Result<(), Failure> {
        match &self.action {
            Action::Verb(verb) if verb.is_piped() => Err(Failure::usage(
                "a snapshot goes through a pipe only on the command line; give a file's name",
            )),
            Action::Verb(verb) => verb.check(&self.options.or(outer)),
            Action::Start { flags, .. } => local::parse_flags(flags).map(drop),
            _ => Ok(()),
        }
    }

    pub fn verb_mut(&mut self) -> Option<&mut Verb> {
        if let Action::Verb(verb) = &mut self.action { Some(verb) } else { None }
    }

    pub fn expects_failure(&self) -> bool {
        matches!(self.expectation, Some(Expectation::Failure))
    }

    /// What to report when a signal ends it.
    pub fn interrupted(&self) -> Failure {
        let writes = match &self.action {
            Action::Verb(verb) => verb.writes(),
            other => matches!(other, Action::Fill { .. } | Action::Commit),
        };
        match writes {
            true => Error::Unknown("the write was interrupted".into()).into(),
            false => Failure::failed("interrupted"),
        }
    }

    pub fn judge(&self, answers: &[Answer], result: Result<(), Failure>) -> Verdict {
        let miss = |expected: &str, actual: &str| {
            Err(Failure::failed(format!("expected {expected}, but got {actual}")))
        };
        let Some(expectation) = &self.expectation else { return result.map(|()| None) };
        let actual = self.compared(answers);
        match (expectation, result) {
            (Expectation::Failure, Err(failure)) => Ok(Some(failure)),
            (Expectation::Failure, Ok(())) => miss("a failure", &quoted(&actual)),
            (Expectation::Output { words, .. }, Err(failure)) => {
                let kind = if failure.kind == Kind::Unknown { Kind::Unknown } else { Kind::Failed };
                miss(&quoted(words.as_bytes()), &format!("a failure: {}", failure.message))
                    .map_err(|miss| Failure { kind, ..miss })
            }
            (Expectation::Output { words, written }, Ok(())) => {
                // A commit answers once for each key that it retrieves.
                let json = |text| {
                    let values = Deserializer::from_slice(text).into_iter();
                    values.collect::<Result<Vec<Value>, _>>().ok()
                };
                let is_same_json = |text| json(text).is_some_and(|it| Some(it) == json(&actual));
                let as_json = [words, written].map(|text| text.as_bytes());
                if words.as_bytes() == actual
                    || self.options.json && as_json.into_iter().any(is_same_json)
                {
                    return Ok(None);
                }
                let expected = if self.options.json { written } else { words };
                miss(&quoted(expected.as_bytes()), &quoted(&actual))
            }
        }
    }

    /// Only the line's own `--json` counts, so that a script passes however it is run.
    fn compared(&self, answers: &[Answer]) -> Vec<u8> {
        let form = |answer: &Answer| {
            if self.options.json { json_line(&answer.json).into() } else { answer.text.clone() }
        };
        answers.iter().map(form).collect::<Vec<_>>().join(&b' ')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_in_doubt_stays_in_doubt_when_it_misses_its_expectation() {
        let action = Action::Verb(Verb::Delete { key: "k".into() });
        let expectation = Some(Expectation::Output { words: "v".into(), written: "v".into() });
        let step = Step { text: String::new(), action, options: Options::default(), expectation };
        let kind_after = |error: Error| step.judge(&[], Err(error.into())).unwrap_err().kind;
        assert_eq!(kind_after(Error::Unknown(String::new())), Kind::Unknown);
        assert_eq!(kind_after(Error::Invalid(String::new())), Kind::Failed);
    }
}
