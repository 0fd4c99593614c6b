//! The clients that increment counters from within the harness.

use std::cell::Cell;

use anyhow::{Context, Result, ensure};
use ringkv::Ring;

use super::counters::{COUNTERS, Counters};
use crate::clients::redis::Connection;

pub async fn redis(port: u16, counters: &Counters, is_running: &Cell<bool>) -> Result<()> {
    let mut connection = Connection::open(port).await?;
    while is_running.get() {
        let counter = &counters.each[fastrand::usize(..COUNTERS)];
        let call = async { connection.call(&[b"INCR", counter.key.as_bytes()]).await.map(drop) };
        if !counters.increment(counter, call).await {
            // The error may have been the connection's end.
            connection = Connection::open(port).await?;
        }
    }
    Ok(())
}

/// Each task has its counters to itself, so a swap can be refused only if an earlier one was in
/// doubt, or if it was applied and then tried again.
pub async fn library(
    ring: &Ring,
    counters: &Counters,
    (task, tasks): (usize, usize),
    is_running: &Cell<bool>,
) -> Result<()> {
    let mut values = [0_u64; COUNTERS];
    for place in (task..COUNTERS).step_by(tasks).cycle().take_while(|_| is_running.get()) {
        let (counter, value) = (&counters.each[place], &mut values[place]);
        let call = async {
            let [old, new] = [*value, *value + 1].map(|it| it.to_string().into_bytes());
            let swap = ring.compare_and_swap(&counter.key, Some(&old), Some(&new)).await?;
            let found: u64 = str::from_utf8(&swap.old.context("a counter is gone")?)?.parse()?;
            let expected = std::mem::replace(value, found + u64::from(swap.swapped));
            ensure!(swap.swapped, "a swap expected {expected}, and found {found}");
            Ok(())
        };
        counters.increment(counter, call).await;
    }
    Ok(())
}
