//! What a run did, in a few lines.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use ringkv_history::Fate;
use ringkv_history::lists::{Ending, Transaction};

use super::clients::Seen;
use super::schedule::{Change, Episode, Outage};
use super::watches::Watcher;
use crate::cli::output::counted;

#[derive(Default)]
pub struct Report {
    pub rounds: usize,
    /// The relaxed answers that were seen to be of no one instant.
    pub inexact: usize,
    faults: BTreeMap<&'static str, usize>,
    operations: Outcomes,
    transactions: Outcomes,
    exact: usize,
    relaxed: usize,
    unanswered: usize,
    events: usize,
    resumed: usize,
}

#[derive(Default)]
pub struct Outcomes {
    done: usize,
    failed: usize,
    unknown: usize,
}

impl Outcomes {
    pub fn count(&mut self, fate: &Fate) {
        match fate {
            Fate::Done(_) => self.done += 1,
            Fate::Failed => self.failed += 1,
            Fate::Unknown => self.unknown += 1,
        }
    }
}

impl Report {
    pub fn count_faults(&mut self, episode: &Episode) {
        let change = episode.change.iter().map(|(change, _)| match change {
            Change::Join => "join",
            Change::Leave => "leave",
            Change::Evict { .. } => "evict",
            Change::Wipe => "wipe",
        });
        let outages = episode.outages.iter().map(|(outage, ..)| match outage {
            Outage::Kill => "kill -9",
            Outage::Terminate => "SIGTERM",
            Outage::Pause => "pause",
        });
        let partition = (episode.partition.iter())
            .map(|(it, _)| if it.one_way { "one-way partition" } else { "partition" });
        for fault in change.chain(outages).chain(partition) {
            *self.faults.entry(fault).or_default() += 1;
        }
    }

    pub fn count_calls(&mut self, seen: &Seen) {
        self.operations.done += seen.operations.done;
        self.operations.failed += seen.operations.failed;
        self.operations.unknown += seen.operations.unknown;
        self.exact += seen.exact.len();
        self.relaxed += seen.relaxed.len();
        self.unanswered += seen.unanswered;
    }

    pub fn count_transactions(&mut self, history: &[Transaction]) {
        for transaction in history {
            self.transactions.count(&match transaction.ending {
                Ending::Committed => Fate::Done(None),
                Ending::Failed => Fate::Failed,
                Ending::Unknown => Fate::Unknown,
            });
        }
    }

    pub fn count_watcher(&mut self, watcher: &Watcher) {
        self.events += watcher.copy.changes;
        self.resumed += watcher.resumed;
    }

    pub fn progress(&self, elapsed: Duration) -> String {
        format!(
            "round {} passed at {}: {} and {} so far",
            self.rounds,
            humantime::format_duration(Duration::from_secs(elapsed.as_secs())),
            counted(self.faults.values().sum(), "fault"),
            counted(self.operations.done, "operation"),
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { exact, relaxed, inexact, unanswered, .. } = self;
        let Outcomes { done, failed, unknown } = self.operations;
        let faults: Vec<_> =
            self.faults.iter().map(|(it, times)| format!("{times} {it}")).collect();
        let faults = if faults.is_empty() { "none".to_owned() } else { faults.join(", ") };
        writeln!(f, "faults:     {faults}")?;
        writeln!(f, "operations: {done} done, {failed} failed, {unknown} unknown")?;
        let Outcomes { done, failed, unknown } = self.transactions;
        writeln!(f, "transactions: {done} done, {failed} failed, {unknown} unknown")?;
        writeln!(f, "watches:    {} events, {} resumed by a cursor", self.events, self.resumed)?;
        write!(
            f,
            "questions:  {exact} exact, {relaxed} relaxed ({inexact} of them seen not to be \
             exact), {unanswered} failed"
        )
    }
}
