//! Scripts: controller verbs and actions on real nodes, with the answers that they expect.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod grammar;
mod ledger;
mod plan;
mod runner;
mod source;
mod step;
mod transaction;
mod transcript;

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

pub use self::grammar::{Grammar, Parsed};
use self::plan::Line;
pub use self::runner::Runner;
pub use self::transaction::{TxnCommand, asks_for_help};
use self::transcript::Transcript;
use crate::cli::failure::Failure;
use crate::cli::options::Options;
use crate::cli::signals::Signals;

#[derive(Args)]
pub struct RunCommand {
    /// A file with one verb a line
    script: PathBuf,
    /// Keep the logs of the script's nodes in this folder
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
}

impl RunCommand {
    pub async fn run(self, options: Options) -> Result<(), Failure> {
        let text = source::read(&self.script)?;
        let lines = plan::check(&self.script, &text, &options)?;
        let mut signals = Signals::stop()?;
        let mut transcript = Transcript::new(options.json);
        let mut runner = Runner::new(options, self.logs);
        for Line { number, text, step } in lines {
            let Some(step) = step else {
                transcript.remark(text)?;
                continue;
            };
            let place = |failure: Failure| failure.at(source::place(&self.script, number));
            let began = Instant::now();
            let ran = signals.interrupt(runner.run(&step)).await;
            let (answers, result) = ran.ok_or_else(|| place(step.interrupted()))?;
            let verdict = step.judge(&answers, result);
            transcript.step(&step, &answers, &verdict, began.elapsed())?;
            verdict.map_err(place)?;
            runner.check_nodes().map_err(place)?;
        }
        drop(runner);
        transcript.finish()
    }
}
