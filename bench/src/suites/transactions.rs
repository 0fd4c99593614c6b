//! Transfers between accounts, against etcd's transactions; and commands on many keys.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use futures_util::future::try_join_all;

use super::Turn;
use crate::clients::Client;
use crate::clients::redis::{Connection, encode};
use crate::load::CLIENTS;
use crate::process::cpu_seconds;
use crate::records;
use crate::results::{Must, RATE, Sample};
use crate::systems::{Nodes, Servers, System};

pub const LOADS: [&str; 5] = ["transfer", "transfer-hot", "transfer-1", "multi", "mget-100"];
const ACCOUNTS: u64 = 10_000;
const OPENING_BALANCE: i64 = 1000;
const MGET_KEYS: u64 = 100_000;

/// The name, the number of accounts, and the ratio to etcd that ringkv must reach.
const TRANSFERS: [(&str, u64, f64); 2] = [("transfer", ACCOUNTS, 1.5), ("transfer-hot", 10, 1.0)];
/// The time of a transfer, to that of a write.
const UNCONTENDED: Must = Must::AtMost(2.5);

fn account(index: u64) -> String {
    format!("account:{index:05}")
}

fn two_of(accounts: u64, rng: &mut Rng) -> [String; 2] {
    let from = rng.u64(..accounts);
    [from, (from + rng.u64(1..accounts)) % accounts].map(account)
}

fn balance(value: Option<&[u8]>) -> Option<i64> {
    str::from_utf8(value?).ok()?.parse().ok()
}

fn after_transfer(values: [Option<&[u8]>; 2]) -> Option<[String; 2]> {
    Some([balance(values[0])? - 1, balance(values[1])? + 1].map(|it| it.to_string()))
}

/// Reads both accounts in one request, and writes both in another.
async fn transfer(client: &Client, keys: [String; 2]) -> Result<()> {
    match client {
        Client::Ring(ring) => {
            let moved = ring.transact(async |tx| {
                let found = tx.retrieve_many(&keys).await?;
                let new = after_transfer([0, 1].map(|it| found[it].as_deref()));
                Ok(new.map(|new| keys.iter().zip(new).for_each(|(key, it)| tx.store(key, it))))
            });
            moved.await?.context("an account has no balance")
        }
        Client::Etcd(etcd) => {
            let mut stands = Some(etcd.get_all(&keys).await?);
            while let Some(found) = stands {
                let new = after_transfer([0, 1].map(|it| Some(&found.get(it)?.0[..])));
                let new = new.context("an account has no balance")?;
                let writes = [0, 1].map(|it| (&*keys[it], new[it].as_bytes(), found[it].1));
                stands = etcd.swap_all(&writes).await?;
            }
            Ok(())
        }
        Client::RedisCluster(_) => bail!("Redis Cluster has no transactions over any keys"),
    }
}

/// Each client begins its next step when the last has ended.
async fn repeat<C>(
    clients: Vec<C>,
    (time, servers): (Duration, &[u32]),
    step: impl AsyncFn(&mut C, &mut Rng) -> Result<()>,
) -> Result<Sample> {
    let (cpu_before, started) = (cpu_seconds(servers)?, Instant::now());
    let work = async |mut client| {
        let (mut rng, mut millis) = (Rng::new(), Vec::new());
        while millis.is_empty() || started.elapsed() < time {
            let sent = Instant::now();
            step(&mut client, &mut rng).await?;
            millis.push(sent.elapsed().as_secs_f64() * 1e3);
        }
        anyhow::Ok(millis)
    };
    let millis = try_join_all(clients.into_iter().map(work)).await?.concat();
    let (count, cpu) = (millis.len() as f64, cpu_seconds(servers)? - cpu_before);
    let (value, cpu_micros) = (count / started.elapsed().as_secs_f64(), Some(cpu * 1e6 / count));
    Ok(Sample { value, cpu_micros, ..Sample::of_latencies(millis) })
}

/// Gives the sum of what the step gives for each account.
async fn over_accounts(
    servers: &Servers,
    step: impl AsyncFn(&mut Client, &str) -> Result<i64>,
) -> Result<i64> {
    let share = async |(first, mut client): (u64, Client)| {
        let mut sum = 0;
        for index in (first..ACCOUNTS).step_by(CLIENTS) {
            sum += step(&mut client, &account(index)).await?;
        }
        anyhow::Ok(sum)
    };
    Ok(try_join_all((0..).zip(servers.clients(CLIENTS).await?).map(share)).await?.iter().sum())
}

async fn plain_ports(nodes: &Nodes) -> Result<Vec<Connection>> {
    let ports = nodes.each().iter().cycle().take(CLIENTS).map(|node| node.plain_port);
    try_join_all(ports.map(Connection::open)).await
}

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, is_ring) = (turn.options, turn.system != System::Etcd);
    if !LOADS.iter().any(|load| options.wants_load(load)) {
        return Ok(());
    }
    let servers = Servers::start(turn.system, options).await?;
    let (ids, opening) = (servers.ids(), OPENING_BALANCE.to_string());
    let span = (options.seconds, &ids[..]);
    let open = async |client: &mut Client, key: &str| {
        client.write(key, opening.as_bytes()).await.map(|()| OPENING_BALANCE)
    };
    let total = over_accounts(&servers, open).await?;
    if let Servers::Ring(nodes) = &servers {
        nodes.ring.wait(None).await?;
    }
    let transfers = async |clients, accounts| {
        let step = async |client: &mut Client, rng: &mut Rng| {
            transfer(client, two_of(accounts, rng)).await
        };
        repeat(servers.clients(clients).await?, span, step).await
    };
    for (name, accounts, must) in TRANSFERS.into_iter().filter(|it| options.wants_load(it.0)) {
        let row = turn.record(name, RATE, transfers(CLIENTS, accounts).await.context(name)?);
        (row.versus, row.must) = is_ring.then_some((System::Etcd, Must::AtLeast(must))).unzip();
    }
    if options.wants_load("transfer-1") {
        let write = async |client: &mut Client, rng: &mut Rng| {
            client.write(&format!("{}:note", account(rng.u64(..ACCOUNTS))), b"1000").await
        };
        let (one, writes) =
            (transfers(1, ACCOUNTS).await?, repeat(servers.clients(1).await?, span, write).await?);
        turn.record("transfer-1", RATE, one);
        turn.record("transfer-1 / write", "times", writes.value / one.value).must =
            is_ring.then_some(UNCONTENDED);
    }
    if let (Servers::Ring(nodes), true) = (&servers, options.wants_load("multi")) {
        turn.record("multi", RATE, repeat(plain_ports(nodes).await?, span, multi).await?);
    }
    let read = async |client: &mut Client, key: &str| {
        balance(client.read(key).await?.as_deref()).context("an account has no balance")
    };
    let found = over_accounts(&servers, read).await?;
    ensure!(found == total, "the accounts hold {found} instead of {total}");
    drop(servers);

    if is_ring && options.wants_load("mget-100") {
        let (servers, keys) =
            (Servers::start(turn.system, options).await?, options.keys_or(MGET_KEYS));
        servers.fill(keys).await?;
        let Servers::Ring(nodes) = &servers else { return Ok(()) };
        let step = async |port: &mut Connection, rng: &mut Rng| mget(port, keys, rng).await;
        let sample =
            repeat(plain_ports(nodes).await?, (options.seconds, &servers.ids()), step).await?;
        turn.record("mget-100", RATE, sample);
    }
    Ok(())
}

async fn multi(port: &mut Connection, rng: &mut Rng) -> Result<()> {
    let ([from, to], mut request) = (two_of(ACCOUNTS, rng), Vec::new());
    let commands: [&[&[u8]]; 4] =
        [&[b"MULTI"], &[b"DECR", from.as_bytes()], &[b"INCR", to.as_bytes()], &[b"EXEC"]];
    commands.iter().for_each(|words| encode(&mut request, words));
    ensure!(port.exchange(&request, 4).await?.len() == 5, "EXEC gave no balances");
    Ok(())
}

async fn mget(port: &mut Connection, keys: u64, rng: &mut Rng) -> Result<()> {
    let indexes = [(); 100].map(|()| rng.u64(..keys));
    let names = indexes.map(records::key);
    let words: Vec<_> =
        ["MGET"].into_iter().chain(names.iter().map(String::as_str)).map(str::as_bytes).collect();
    let values = port.call(&words).await?;
    (0..).zip(indexes).try_for_each(|(place, index)| {
        records::check_value(index, values.get(place).map(|it: &bytes::Bytes| &it[..]))
    })
}
