//! What the server tells about itself.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ringkv_protocol::base::limits::{MAX_VALUE_BYTES, REDIS_SURVEY_PATIENCE};

use super::cluster::node_id;
use super::{introspection, is, quoted, ring_wide};
use crate::redis::glob::Glob;
use crate::redis::pubsub::Flags;
use crate::redis::reply::{Answer, OK, Reply};
use crate::redis::server::max_clients;
use crate::redis::session::Session;

/// The Redis whose commands these are. Clients choose features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";

const NOTIFICATIONS: &str = "notify-keyspace-events";

pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(super) fn time(_: &[Bytes]) -> Answer {
    let now = unix_time();
    let parts = [now.as_secs(), now.subsec_micros().into()];
    Ok(Reply::array(parts.map(|part| Reply::bulk(part.to_string()))))
}

pub(super) async fn info(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let server = &*session.server;
    let wanted = |section: &str| {
        let names = [section, "default", "all", "everything"];
        arguments.len() == 1
            || arguments[1..].iter().any(|it| names.iter().any(|name| is(it, name)))
    };
    let mut keyspace = Vec::new();
    // Clients send INFO to see that the server is up, so it must not fail with a process.
    if wanted("keyspace")
        && let Ok(Ok(keys @ 1..)) =
            tokio::time::timeout(REDIS_SURVEY_PATIENCE, ring_wide::count(server)).await
    {
        keyspace.push(format!("db0:keys={keys}"));
    }
    let about_server = vec![
        format!("redis_version:{REDIS_VERSION}"),
        format!("ringkv_version:{}", env!("CARGO_PKG_VERSION")),
        format!("redis_mode:{}", server.mode_name()),
        format!("process_id:{}", std::process::id()),
        format!("run_id:{}", node_id(server.ring.endpoint().id())),
        format!("tcp_port:{}", server.address.port()),
        format!("uptime_in_seconds:{}", server.started.elapsed().as_secs()),
    ];
    let clients = vec![
        format!("connected_clients:{}", server.clients.lock().len()),
        format!("maxclients:{}", max_clients()),
        format!("blocked_clients:{}", server.blocked.load(Relaxed)),
    ];
    let used = server.room.memory.total();
    let memory = vec![
        format!("used_memory:{used}"),
        format!("used_memory_human:{:.2}M", used as f64 / f64::from(1 << 20)),
        "maxmemory:0".into(),
        "maxmemory_policy:noeviction".into(),
    ];
    let sections = [
        ("Server", about_server),
        ("Clients", clients),
        ("Memory", memory),
        ("Persistence", vec!["loading:0".into()]),
        ("Replication", vec!["role:master".into(), "connected_slaves:0".into()]),
        ("Cluster", vec![format!("cluster_enabled:{}", u8::from(server.surveyor.is_some()))]),
        ("Keyspace", keyspace),
    ];
    let shown = sections.into_iter().filter(|(title, _)| wanted(title)).map(|(title, lines)| {
        lines.iter().fold(format!("# {title}\r\n"), |text, line| text + line + "\r\n")
    });
    Ok(Reply::Text(shown.collect::<Vec<_>>().join("\r\n")))
}

/// The settings that tools ask for, with the values that describe ringkv best.
pub(super) async fn config_get(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let server = &session.server;
    let mut unmatched = vec![
        ("appendfsync", "always".to_owned()),
        ("appendonly", "yes".into()),
        ("cluster-enabled", if server.surveyor.is_some() { "yes" } else { "no" }.into()),
        ("cluster-require-full-coverage", "no".into()),
        ("databases", "1".into()),
        ("maxclients", max_clients().to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        (NOTIFICATIONS, String::new()),
        ("port", server.address.port().to_string()),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let mut matched = Vec::new();
    for pattern in introspection::bounded(&arguments[2..])? {
        let glob = Glob::new(&pattern.to_ascii_lowercase())?;
        let found = unmatched.extract_if(.., |(name, _)| glob.matches(name.as_bytes()));
        matched.extend(found);
    }
    if let Some((_, flags)) = matched.iter_mut().find(|(name, _)| *name == NOTIFICATIONS) {
        *flags = server.hub.notification_flags().await.text();
    }
    Ok(Reply::Map(matched.into_iter().map(|(name, value)| (name, Reply::bulk(value))).collect()))
}

/// The one setting that can be changed holds for the whole ring.
pub(super) async fn config_set(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let [name, value] = &arguments[2..] else {
        return Err(Reply::error(format!(
            "ERR CONFIG SET takes only {NOTIFICATIONS} and its value"
        )));
    };
    if !is(name, NOTIFICATIONS) {
        return Err(Reply::error(format!(
            "ERR Unknown option or number of arguments for CONFIG SET - '{}'; only {NOTIFICATIONS} can be set",
            quoted(name)
        )));
    }
    let flags = Flags::parse(value).ok_or_else(|| {
        Reply::error(format!(
            "ERR CONFIG SET failed (possibly related to argument '{NOTIFICATIONS}') - Invalid event \
             class character. Use 'Ag$lshzxeKEtmdn'."
        ))
    })?;
    session.server.hub.switch_notifications(flags).await?;
    Ok(OK)
}
