//! INFO. A field is here only if its value is measured, or always true of ringkv.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::TryStreamExt;
use ringkv_protocol::base::limits::REDIS_SURVEY_PATIENCE;
use ringkv_protocol::format::{Op, Outcome};
use tokio::time::timeout;

use super::server::REDIS_VERSION;
use super::{is, ring_wide};
use crate::redis::reply::{Answer, Reply, UNFITTING_OUTCOME};
use crate::redis::server::{Server, max_clients};
use crate::redis::session::Session;

pub(super) async fn info(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let server = &*session.server;
    let wanted = |section: &str| {
        let names = [section, "default", "all", "everything"];
        arguments.len() == 1
            || arguments[1..].iter().any(|it| names.iter().any(|name| is(it, name)))
    };
    let keyspace = if wanted("keyspace") { keyspace(server).await } else { None };
    let fixed = |lines: &[&str]| lines.iter().map(|&it| it.to_owned()).collect();
    let sections = [
        ("Server", about(server)),
        ("Clients", clients(server)),
        ("Memory", if wanted("memory") { memory(server) } else { Vec::new() }),
        (
            "Persistence",
            fixed(&["loading:0", "rdb_bgsave_in_progress:0", "aof_rewrite_in_progress:0"]),
        ),
        ("Stats", stats(server)),
        ("Replication", fixed(&["role:master", "connected_slaves:0"])),
        ("Cluster", vec![format!("cluster_enabled:{}", u8::from(server.surveyor.is_some()))]),
        ("Keyspace", keyspace.into_iter().collect()),
    ];
    let shown = sections.into_iter().filter(|(title, _)| wanted(title)).map(|(title, lines)| {
        lines.iter().fold(format!("# {title}\r\n"), |text, line| text + line + "\r\n")
    });
    Ok(Reply::Text(shown.collect::<Vec<_>>().join("\r\n")))
}

fn about(server: &Server) -> Vec<String> {
    vec![
        format!("redis_version:{REDIS_VERSION}"),
        format!("ringkv_version:{}", env!("CARGO_PKG_VERSION")),
        format!("redis_mode:{}", server.mode_name()),
        format!("process_id:{}", std::process::id()),
        format!("run_id:{:016x}{:024x}", server.ring.endpoint().id().0, server.run),
        format!("tcp_port:{}", server.address.port()),
        format!("uptime_in_seconds:{}", server.started.elapsed().as_secs()),
    ]
}

fn clients(server: &Server) -> Vec<String> {
    vec![
        format!("connected_clients:{}", server.clients.lock().len()),
        format!("maxclients:{}", max_clients()),
        format!("blocked_clients:{}", server.blocked.load(Relaxed)),
    ]
}

/// The whole program's, where the system tells. The account leaves out caches and the allocator's slack.
fn memory(server: &Server) -> Vec<String> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let bytes_of = |field: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(line.split_whitespace().next()?.parse::<usize>().ok()? << 10)
    };
    let (resident, accounted) = (bytes_of("VmRSS:"), server.room.memory.total());
    let sizes =
        [("", resident.or(Some(accounted))), ("_rss", resident), ("_peak", bytes_of("VmHWM:"))];
    let mut lines = Vec::new();
    for (kind, bytes) in sizes.into_iter().filter_map(|(kind, bytes)| Some((kind, bytes?))) {
        lines.push(format!("used_memory{kind}:{bytes}"));
        lines.push(format!("used_memory{kind}_human:{:.2}M", bytes as f64 / f64::from(1 << 20)));
    }
    lines.push(format!("ringkv_accounted_memory:{accounted}"));
    lines.extend(["maxmemory:0", "maxmemory_policy:noeviction"].map(String::from));
    lines
}

fn stats(Server { stats, .. }: &Server) -> Vec<String> {
    let counts = [
        ("total_connections_received", stats.connections.load(Relaxed)),
        ("total_commands_processed", stats.commands.load(Relaxed)),
        ("rejected_connections", stats.rejected_connections.load(Relaxed)),
        ("evicted_keys", 0),
        ("keyspace_hits", stats.hits.load(Relaxed)),
        ("keyspace_misses", stats.misses.load(Relaxed)),
    ];
    counts.map(|(name, count)| format!("{name}:{count}")).into()
}

/// Clients send INFO to see that the server is up, so it must not fail with a process.
async fn keyspace(server: &Server) -> Option<String> {
    let (keys, expiring) = tokio::join!(
        timeout(REDIS_SURVEY_PATIENCE, ring_wide::count(server)),
        timeout(REDIS_SURVEY_PATIENCE, expiring(server)),
    );
    let keys = match keys {
        Ok(Ok(keys)) => keys,
        _ => last_applied_keys(server).await?,
    };
    // Tools skip a line that lacks these fields, so -1 stands for what is not known.
    let (expires, mean) = match expiring {
        Ok(Ok(Some((count, mean)))) => (i128::from(count.min(keys)), i128::from(mean)),
        _ => (-1, -1),
    };
    (keys > 0).then(|| format!("db0:keys={keys},expires={expires},avg_ttl={mean}"))
}

/// What the replicas that are up have, for when a process has no leader. No line would mean no keys.
async fn last_applied_keys(server: &Server) -> Option<u64> {
    let status = server.ring.timeout(REDIS_SURVEY_PATIENCE).status().await.ok()?;
    let processes = ring_wide::counted(server).await.ok()?;
    processes.into_iter().map(|process| status.processes.get(process as usize)?.keys).sum()
}

/// How many keys have a deadline, and their mean time left. A ring of the first version does not count them.
async fn expiring(server: &Server) -> Answer<Option<(u64, u64)>> {
    if Op::CountExpiring.since() > server.map().version {
        return Ok(None);
    }
    let ask = async |process| server.run(process, vec![Op::CountExpiring, Op::MeanTimeLeft]).await;
    let answers = ring_wide::side_by_side(ring_wide::counted(server).await?, ask);
    let (mut keys, mut millis) = (0, 0);
    for outcomes in answers.try_collect::<Vec<_>>().await? {
        let [Outcome::Integer(count), Outcome::Integer(mean)] = outcomes[..] else {
            return Err(UNFITTING_OUTCOME);
        };
        keys += count.unsigned_abs();
        millis += u128::from(count.unsigned_abs()) * u128::from(mean.unsigned_abs());
    }
    Ok(Some((keys, millis.checked_div(keys.into()).unwrap_or(0) as u64)))
}
