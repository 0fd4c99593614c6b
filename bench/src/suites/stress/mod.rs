//! Big and awkward loads, under each of which a node must keep its bounds.

mod big_collections;
mod big_values;
mod cached_reads;
mod client;
mod dataset;
mod expiry;
mod growing_writes;
mod join;
mod open_files;
mod outage;
mod ranges;
pub mod size;
mod slow_disks;
mod space;
mod tally;
mod traffic;
mod trial;

use anyhow::{Result, ensure};

use self::space::Removal;
use self::trial::{Trial, on_new_ring};
use super::Turn;
use crate::systems::{Host, Setup};

const SIZE: &str = "size";
/// It chooses all the loads whose names start with it.
const SPACE: &str = "space";

/// The loads that need one ring each.
const LOADS: [(&str, Load); 20] = [
    ("cached-reads", Load::CachedReads),
    ("space-del", Load::Space(Removal::Delete)),
    ("space-expiry", Load::Space(Removal::Expire)),
    ("space-flush", Load::Space(Removal::Flush)),
    ("space-overwrite", Load::Space(Removal::Shrink)),
    ("space-large", Load::Space(Removal::DeleteLarge)),
    ("unread-range", Load::UnreadRange),
    ("many-ranges", Load::ManyRanges),
    ("outage-ranges", Load::OutageRanges),
    ("big-values", Load::BigValues),
    ("big-replies", Load::BigReplies),
    ("big-delete", Load::BigDelete),
    ("big-collection", Load::BigCollection),
    ("growing-writes", Load::GrowingWrites),
    ("mass-expiry", Load::MassExpiry),
    ("busy-join", Load::BusyJoin),
    ("slow-restart", Load::SlowRestart),
    ("slow-reads", Load::SlowReads),
    ("slow-fsyncs", Load::SlowFsyncs),
    ("open-files", Load::OpenFiles),
];

#[derive(Clone, Copy)]
enum Load {
    CachedReads,
    Space(Removal),
    UnreadRange,
    ManyRanges,
    OutageRanges,
    BigValues,
    BigReplies,
    BigDelete,
    BigCollection,
    GrowingWrites,
    MassExpiry,
    BusyJoin,
    SlowRestart,
    SlowReads,
    SlowFsyncs,
    OpenFiles,
}

impl Load {
    fn setup(self) -> Setup<'static> {
        let slow_disks = Setup { host: Host::SlowDisk, ..Setup::USUAL };
        match self {
            // A lone node leads every process, and so holds all the views.
            Self::ManyRanges => Setup { nodes: 1, ..Setup::USUAL },
            Self::OutageRanges => Setup { nodes: outage::NODES, ..Setup::USUAL },
            // A ring evicts a node only if others can take over its copies.
            Self::SlowRestart => {
                Setup { nodes: 4, flags: &[slow_disks::EVICT_AFTER_FLAG], ..slow_disks }
            }
            Self::SlowReads | Self::SlowFsyncs => slow_disks,
            Self::OpenFiles => Setup { host: Host::OpenFiles(open_files::LIMIT), ..Setup::USUAL },
            Self::BigCollection => Setup { flags: &big_collections::ORDERED, ..Setup::USUAL },
            _ => Setup::USUAL,
        }
    }

    async fn run(self, trial: &mut Trial<'_, '_>) -> Result<()> {
        match self {
            Self::CachedReads => cached_reads::run(trial).await,
            Self::Space(removal) => space::run(trial, removal).await,
            Self::UnreadRange => ranges::one_beside_overwrites(trial).await,
            Self::ManyRanges => ranges::many_of_fresh_keys(trial).await,
            Self::OutageRanges => outage::run(trial).await,
            Self::BigValues => big_values::overwrites(trial).await,
            Self::BigReplies => big_values::replies(trial).await,
            Self::BigDelete => big_collections::delete(trial).await,
            Self::BigCollection => big_collections::carry(trial).await,
            Self::GrowingWrites => growing_writes::run(trial).await,
            Self::MassExpiry => expiry::run(trial).await,
            Self::BusyJoin => join::run(trial).await,
            Self::SlowRestart => slow_disks::restart(trial).await,
            Self::SlowReads => slow_disks::reads(trial).await,
            Self::SlowFsyncs => slow_disks::fsyncs(trial).await,
            Self::OpenFiles => open_files::run(trial).await,
        }
    }
}

pub fn loads() -> impl Iterator<Item = &'static str> {
    [SIZE, SPACE].into_iter().chain(LOADS.map(|(name, _)| name))
}

/// A load that fails does not keep the later ones from running.
pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, mut failed) = (turn.options, Vec::new());
    let mut note_outcome = |name, outcome: Result<()>| {
        if let Err(error) = outcome {
            crate::note(format_args!("error: load {name}: {error:#}"));
            failed.push(name);
        }
    };
    if options.wants_load(SIZE) {
        note_outcome(SIZE, size::run(turn, &[1_000_000, size::LARGE]).await);
    }
    for (name, load) in LOADS {
        if options.wants_load(name) || (name.starts_with(SPACE) && options.wants_load(SPACE)) {
            let outcome =
                on_new_ring(turn, name, load.setup(), async |it| load.run(it).await).await;
            note_outcome(name, outcome);
        }
    }
    ensure!(failed.is_empty(), "these loads failed: {}", failed.join(", "));
    Ok(())
}
