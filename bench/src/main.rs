//! Measures ringkv side by side with Redis Cluster and etcd. See docs/benchmarks.md.

mod chart;
mod clients;
mod load;
mod machine;
mod options;
mod process;
mod records;
mod redis_load;
mod results;
mod suites;
mod systems;
mod table;

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::options::Options;
use crate::results::Results;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One thread, so that the clients of every system take as little as they can from its servers.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(&Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

async fn run(options: &Options) -> Result<()> {
    if let Some(path) = &options.from {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
        let results = read().with_context(|| format!("cannot read results from {path:?}"))?;
        return show(&results, options);
    }
    machine::prepare_folder(&options.dir)?;
    options.suites.iter().try_for_each(|suite| suite.check_programs(options))?;
    let mut results = Results { machine: machine::describe(), rows: Vec::new() };
    let outcome = measure(options, &mut results).await;
    if results.rows.is_empty() {
        outcome?;
        bail!("nothing in these suites matches --system and --load; see --help");
    }
    // What was measured before a failure is still worth having.
    let path = options.json.clone().unwrap_or_else(|| options.dir.join("results.json"));
    let saved = fs::write(&path, serde_json::to_string_pretty(&results)? + "\n");
    let shown = show(&results, options);
    saved.with_context(|| format!("cannot write {path:?}"))?;
    note(format_args!("the results are in {}", path.display()));
    outcome.and(shown)
}

/// A signal drops the running suite, and with it every process and folder that the suite made.
async fn measure(options: &Options, results: &mut Results) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let suites = async {
        let mut failures = 0;
        for suite in &options.suites {
            if let Err(error) = suite.run(options, results).await {
                note(format_args!("error: suite {}: {error:#}", suite.name()));
                failures += 1;
            }
        }
        ensure!(failures == 0, "{failures} of the suites failed, so the results are incomplete");
        Ok(())
    };
    tokio::select! {
        biased;
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
        _ = hangup.recv() => bail!("the terminal closed"),
        outcome = suites => outcome,
    }
}

fn show(results: &Results, options: &Options) -> Result<()> {
    io::stdout().write_all(table::render(results).as_bytes()).context("cannot print")?;
    let Some(path) = &options.chart else { return Ok(()) };
    fs::write(path, chart::render(results)?).with_context(|| format!("cannot write {path:?}"))
}

/// Progress goes to standard error, whether or not anyone reads it.
fn note(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}
