//! Clients that keep calling while faults happen, and the checks of what they were told.

mod counters;
mod questions;
mod queues;
mod registers;
mod transactions;
mod watchers;

use std::time::Duration;

pub use self::counters::Counters;
pub use self::questions::Questions;
pub use self::queues::Queues;
pub use self::registers::Registers;
pub use self::transactions::Transactions;
pub use self::watchers::Watchers;
use crate::world::{HostId, World, ms};

/// To add one to the seeded runs, list it in `chaos::workloads`.
pub trait Workload {
    /// Takes the results that have come and, if `may_call`, begins new calls. It runs whenever a
    /// call has ended, and at least every few milliseconds.
    fn act(&mut self, world: &mut World, may_call: bool);

    /// Runs once the ring has settled and every call has ended. Panics if an answer was wrong.
    fn check(&mut self, world: &mut World);
}

pub fn run(world: &mut World, workloads: &mut [&mut dyn Workload], span: Duration) {
    let end = world.now + span;
    while world.now < end {
        workloads.iter_mut().for_each(|workload| workload.act(world, true));
        world.run_until_a_call_ends(ms(5).min(end - world.now));
    }
}

/// Waits for the calls under way, then checks.
pub fn finish(world: &mut World, workloads: &mut [&mut dyn Workload]) {
    for call in 0..world.calls.len() {
        world.wait("a call is answered (S24)", |world| {
            world.calls[call].end.is_some() || world.calls[call].may_last
        });
    }
    workloads.iter_mut().for_each(|workload| workload.act(world, false));
    workloads.iter_mut().for_each(|workload| workload.check(world));
}

/// Any host whose controller takes calls: a client, or a node, even a paused one.
pub fn any_caller(world: &mut World) -> Option<HostId> {
    let ready: Vec<_> = (0..world.hosts.len()).filter(|&it| world.hosts[it].is_ready()).collect();
    world.rng.choice(ready)
}
