//! KEYS and SCAN within a script. They list the whole ring as those commands do, page by page, and
//! add what the script has changed. No commit checks that the listing still holds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::TryStreamExt;
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::REDIS_PROCESSES_AT_ONCE;
use ringkv_protocol::format::Rules;

use super::is;
use super::ring_wide::{Scan, page, side_by_side};
use crate::redis::cursors::Place;
use crate::redis::glob::Glob;
use crate::redis::reply::{Answer, Reply};
use crate::redis::server::Server;
use crate::redis::workshop::Stage;

/// What a key takes on its way into Lua, beyond its bytes.
const KEY_BYTES: usize = 160;

/// An ordered ring is listed as if it had one.
fn processes(server: &Server) -> ProcessId {
    if server.settings.is_ordered() { 1 } else { server.settings.processes() }
}

/// It gives up, with too little, once `bytes` is past `room`.
async fn stored(
    server: &Server,
    (process, glob): (ProcessId, &Glob),
    bytes: &AtomicUsize,
    room: usize,
) -> Answer<Vec<Bytes>> {
    let (mut keys, mut next) = (Vec::new(), Some(Bytes::new()));
    while let Some(from) = next.filter(|_| bytes.load(Relaxed) <= room) {
        let place = Place { process, from };
        let page = page(server, place, &glob.prefix, Rules::NEWEST.listing_keys).await?;
        for key in page.keys.into_iter().filter(|key| glob.matches(key)) {
            bytes.fetch_add(KEY_BYTES + key.len(), Relaxed);
            keys.push(key);
        }
        next = page.next;
    }
    Ok(keys)
}

fn list(stage: &mut Stage<'_>, glob: &Glob, within: Range<ProcessId>) -> Answer<Vec<Bytes>> {
    let (server, room, bytes) = (stage.server, stage.room(), AtomicUsize::new(0));
    let each = |process| stored(server, (process, glob), &bytes, room);
    let mut keys = stage.wait_for(side_by_side(within.clone().collect(), each).try_concat())?;
    stage.check_room(bytes.into_inner())?;
    let is_within = |key: &[u8]| {
        server.settings.is_ordered() || within.contains(&server.first_map.process_of(key))
    };
    let changed = stage.changed_keys().filter(|(key, _)| is_within(key) && glob.matches(key));
    let changed: BTreeMap<_, _> = changed.collect();
    keys.retain(|key| !changed.contains_key(key));
    keys.extend(changed.into_iter().filter(|(_, exists)| *exists).map(|(key, _)| key.clone()));
    keys.sort_unstable();
    Ok(keys)
}

pub(super) fn keys(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let keys = list(stage, &Glob::new(&arguments[1])?, 0..processes(stage.server))?;
    Ok(Reply::array(keys.into_iter().map(Reply::Bulk)))
}

/// Its cursor is the next process, since a script that is run again must find it unchanged.
pub(super) fn scan(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let (Scan { cursor, glob, type_name, .. }, all) =
        (Scan::parse(arguments)?, processes(stage.server));
    let first = ProcessId::try_from(cursor).ok().filter(|&first| first < all);
    let first = first.ok_or(Reply::fixed_error("ERR invalid cursor: a script did not get it"))?;
    let (end, mut keys) = (all.min(first + REDIS_PROCESSES_AT_ONCE as ProcessId), Vec::new());
    for key in list(stage, &glob, first..end)? {
        let kind = type_name.map(|_| stage.kind(&key)).transpose()?.flatten();
        if type_name.is_none_or(|name| kind.is_some_and(|kind| is(name, kind.name()))) {
            keys.push(Reply::Bulk(key));
        }
    }
    Ok(Reply::array([Reply::bulk((end % all).to_string()), Reply::Array(keys)]))
}
