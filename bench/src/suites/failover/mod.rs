//! One node of three fails under load. The clients of the others may notice only a short wait.

mod clients;
mod counters;
mod fault;
mod mover;
mod shell;

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use ringkv::{Interval, Ring};
use tokio::time::{sleep, timeout};

use self::counters::Counters;
use self::fault::{Fault, VICTIM};
use super::Turn;
use crate::results::Must;
use crate::systems::{Nodes, Setup, System};

const LOADS: [(&str, Fault); 5] = [
    ("kill", Fault::Kill),
    ("freeze", Fault::Freeze),
    ("cut-both", Fault::CutBothWays),
    ("cut-in", Fault::CutInbound),
    ("cut-out", Fault::CutOutbound),
];
const REDIS_CLIENTS: usize = 16;
const LIBRARY_TASKS: usize = 8;
const WARM_UP: Duration = Duration::from_secs(2);
/// Longer than a silent link is kept.
const OUTAGE: Duration = Duration::from_secs(7);
/// An ordered ring does not settle while keys move, so they do for only this long after the outage.
const MOVES_OUTLAST: Duration = Duration::from_secs(2);
const SETTLE_WAIT: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Must = Must::Under(1.5);

pub fn loads() -> impl Iterator<Item = &'static str> {
    LOADS.into_iter().map(|(name, _)| name)
}

/// A load that fails does not keep the later ones from running.
pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, mut failed) = (turn.options, Vec::new());
    for (name, fault) in LOADS.into_iter().filter(|(name, _)| options.wants_load(name)) {
        if let Err(error) = measure(turn, name, fault).await {
            crate::note(format_args!("error: load {name}: {error:#}"));
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "these loads failed: {}", failed.join(", "));
    Ok(())
}

async fn measure(turn: &mut Turn<'_>, name: &str, fault: Fault) -> Result<()> {
    let is_ordered = turn.system == System::RingkvOrdered;
    let flags: &[&str] = if is_ordered { &mover::RING_FLAGS } else { &[] };
    let setup = Setup { host: fault.host(), flags, ..Setup::USUAL };
    let mut nodes = Nodes::start_as(setup, turn.options).await?;
    let ring = nodes.ring.clone();
    let of_redis = Counters::create("redis", &ring).await?;
    let of_library = Counters::create("library", &ring).await?;
    let of_shell = Counters::create("shell", &ring).await?;
    ring.wait(None).await?;

    let ports: Vec<_> = fault::survivors(&nodes).map(|node| node.plain_port).collect();
    let library = fault::connect_through_victim(&nodes).await?;
    // A cut could not tell a shell's links from those of other strangers.
    let shell = (!fault.is_cut()).then(|| nodes.controller(VICTIM));
    let (is_running, is_moving) = (Cell::new(true), Cell::new(is_ordered));
    let redis_client = |place| clients::redis(ports[place % ports.len()], &of_redis, &is_running);
    let library_task =
        |place| clients::library(&library, &of_library, (place, LIBRARY_TASKS), &is_running);
    let shell_client = async {
        let Some(command) = shell else { return Ok(()) };
        shell::run(command, &of_shell, &is_running).await
    };
    let course = async {
        let outcome = suffer(&mut nodes, fault, &is_moving).await;
        is_running.set(false);
        outcome
    };
    let (witness, ..) = tokio::try_join!(
        course,
        try_join_all((0..REDIS_CLIENTS).map(redis_client)),
        try_join_all((0..LIBRARY_TASKS).map(library_task)),
        shell_client,
        mover::run(ports[0], &of_redis, &is_moving),
    )?;

    record(turn, &format!("{name}, Redis"), &of_redis, &ring).await?;
    record(turn, &format!("{name}, library"), &of_library, &ring).await?;
    if !fault.is_cut() {
        record(turn, &format!("{name}, shell"), &of_shell, &ring).await?;
    }
    ensure!(witness.has_failed_over, "no other node took over, so nothing was measured");
    ensure!(witness.have_keys_moved || !is_ordered, "no key moved, so too little was measured");
    Ok(())
}

/// Whether a load did to the ring what it is meant to.
struct Witness {
    has_failed_over: bool,
    have_keys_moved: bool,
}

/// Returns when the fault is mended and the ring has settled.
async fn suffer(nodes: &mut Nodes, fault: Fault, is_moving: &Cell<bool>) -> Result<Witness> {
    sleep(WARM_UP).await;
    let (elections_before, intervals_before) =
        (elections(nodes).await?, intervals(&nodes.ring).await?);
    fault.inflict(nodes)?;
    sleep(OUTAGE).await;
    let has_failed_over = elections(nodes).await? > elections_before;
    fault.mend(nodes)?;
    sleep(MOVES_OUTLAST).await;
    let have_keys_moved = intervals(&nodes.ring).await? != intervals_before;
    is_moving.set(false);
    let settled = timeout(SETTLE_WAIT, nodes.ring.wait(Some(nodes.each().len())));
    settled.await.context("the ring does not settle")??;
    Ok(Witness { has_failed_over, have_keys_moved })
}

async fn elections(nodes: &Nodes) -> Result<f64> {
    let counts = fault::survivors(nodes).map(|node| node.metric("ringkv_elections_total"));
    Ok(try_join_all(counts).await?.into_iter().sum())
}

async fn intervals(ring: &Ring) -> Result<Vec<Option<Interval>>> {
    Ok(ring.status().await?.processes.into_iter().map(|process| process.interval).collect())
}

async fn record(turn: &mut Turn<'_>, line: &str, counters: &Counters, ring: &Ring) -> Result<()> {
    let (calls, none) = (counters.calls(), Some(Must::AtMost(0.0)));
    for (column, unit, figure, must) in [
        ("Operations", "", calls.count as f64, None),
        ("Errors", "", calls.errors as f64, none),
        ("Longest wait", "s", calls.longest_wait.as_secs_f64(), Some(LONGEST_WAIT)),
        ("Counters that differ", "", counters.differing(ring).await? as f64, none),
    ] {
        let row = turn.record(&format!("{line}: {column}"), unit, figure);
        (row.must, row.is_cell) = (must, true);
    }
    calls.first_error.iter().for_each(|error| crate::note(format_args!("    such as: {error}")));
    Ok(())
}
