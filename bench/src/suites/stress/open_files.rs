//! Idle clients must not take the files that a node needs for itself.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::dataset::Dataset;
use super::trial::{NONE, Trial};
use crate::clients::redis::Connection;
use crate::machine::allow_open_files;

pub const LIMIT: u64 = 1024;
const IDLE_CLIENTS: usize = 1034;
/// Long enough for a second try at connecting, after a full backlog dropped the first.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(PartialEq)]
enum Reception {
    Served,
    TurnedAway,
    Ignored,
}

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    allow_open_files(2 * LIMIT)?;
    // Many log files, and more than a node may buffer.
    let data = Dataset::new(trial.keys(300_000), 1000);
    let mut writer = trial.client(0).await?;
    writer.call(&[b"PING"]).await?;
    let mut idle = Vec::new();
    while idle.len() < IDLE_CLIENTS {
        let Ok(Ok(connection)) =
            timeout(PATIENCE, Connection::open(trial.nodes.plain_port())).await
        else {
            break;
        };
        idle.push(connection);
    }
    let receptions = join_all(idle.iter_mut().map(reception)).await;
    let count = |kind| receptions.iter().filter(|&it| *it == kind).count() as f64;
    let (served, turned_away) = (count(Reception::Served), count(Reception::TurnedAway));
    trial.record("served", "clients", served);
    trial.record("told \"max number of clients\"", "clients", turned_away);
    trial.record("neither", "clients", IDLE_CLIENTS as f64 - served - turned_away).must = NONE;

    writer.store(data, data.shuffled()).await?;
    trial.until_checkpointed().await;
    writer.read(data, data.sample()).await?;
    drop(idle);
    trial.nodes.expect_keys(data.keys).await
}

/// It listens first, as a command to a closed connection could cost it the port's last words.
async fn reception(connection: &mut Connection) -> Reception {
    match timeout(PATIENCE, connection.listen()).await {
        Ok(Ok(Err(error))) if error.contains("max number of clients") => Reception::TurnedAway,
        Ok(_) => Reception::Ignored,
        Err(_) => match timeout(PATIENCE, connection.ask("PING")).await {
            Ok(Ok(reply)) if reply == "PONG" => Reception::Served,
            _ => Reception::Ignored,
        },
    }
}
