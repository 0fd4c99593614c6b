//! The server's time and settings.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ringkv_protocol::base::limits::MAX_VALUE_BYTES;

use super::{introspection, is, quoted};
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
