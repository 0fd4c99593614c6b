//! Shares a transaction's operations out among the processes.
//!
//! An operation whose keys lie in several is probed in one round, and joined from what that found.
//! Later operations on its keys wait for the next round.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use itertools::Itertools;

use crate::ProcessId;
use crate::format::{Op, Outcome};

/// By their places: the outcomes of the operations that have been joined, and their writes.
pub(super) type Joined = BTreeMap<usize, (Outcome, Vec<Op>)>;

#[derive(Default)]
pub(super) struct Division {
    /// Each process's operations, and the slot for each one's outcome.
    pub parts: BTreeMap<ProcessId, (Vec<Op>, Vec<usize>)>,
    /// The first slots are the places of the transaction's operations. Then come the others'.
    pub slots: usize,
    /// The place of each operation that is probed, and the slots of its probes.
    pub probed: Vec<(usize, std::ops::Range<usize>)>,
    /// Whether one that waits would read a value.
    pub defers_values: bool,
}

impl Division {
    pub fn new(ops: &[Op], joined: &Joined, home: impl Fn(&[u8]) -> ProcessId) -> Self {
        let (mut division, mut unsettled) =
            (Self { slots: ops.len(), ..Self::default() }, BTreeSet::<&Bytes>::new());
        for (place, op) in ops.iter().enumerate() {
            if let Op::Begin { watched, .. } = op {
                for (process, watched) in
                    watched.iter().cloned().into_group_map_by(|it| home(&it.0))
                {
                    division.add(process, Op::Begin { watched, span: 0 }, place);
                }
            } else if !unsettled.is_empty() && op.keys().any(|key| unsettled.contains(key)) {
                unsettled.extend(op.keys());
                division.defers_values |= op.gives_value();
            } else if let Some((_, writes)) = joined.get(&place) {
                division.add_others(writes.iter().cloned(), &home);
            } else if let Ok(process) = op.keys().map(|key| home(key)).all_equal_value() {
                division.add(process, op.clone(), place);
            } else {
                let first = division.slots;
                division.add_others(op.probes(), &home);
                division.probed.push((place, first..division.slots));
                unsettled.extend(op.keys());
            }
        }
        division
    }

    fn add(&mut self, process: ProcessId, op: Op, slot: usize) {
        let (ops, slots) = self.parts.entry(process).or_default();
        ops.push(op);
        slots.push(slot);
    }

    /// For operations on one key each, which are not the transaction's own.
    fn add_others(&mut self, ops: impl IntoIterator<Item = Op>, home: impl Fn(&[u8]) -> ProcessId) {
        for op in ops {
            self.add(op.place().map_or(0, |key| home(key)), op, self.slots);
            self.slots += 1;
        }
    }
}
