//! Commands on all keys. On the cluster port most cover only this node's processes, because
//! cluster clients add the nodes up.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{
    MAX_KEY_BYTES, REDIS_MAX_REPLY_BYTES, REDIS_PROCESSES_AT_ONCE,
};
use ringkv_protocol::format::{KeyPage, Kind, Op, Outcome, Rules};
use ringkv_protocol::keyspace::kind_in;

use super::{integer, is};
use crate::Error;
use crate::redis::cursors::Place;
use crate::redis::glob::Glob;
use crate::redis::reply::{Answer, OK, Reply, SYNTAX_ERROR, UNFITTING_OUTCOME};
use crate::redis::server::Server;
use crate::redis::session::Session;

const DEFAULT_SCAN_COUNT: usize = 10;
/// The room that SCAN asks for, for each key. Room for the longest would make every scan queue.
const USUAL_KEY_BYTES: usize = 128;

/// The processes that this port answers for, in order. An ordered ring is listed as if it had one:
/// each page is found by its first key, and leads on to the next, whichever process has that.
async fn covered(server: &Server) -> Answer<Vec<ProcessId>> {
    Ok(match &server.surveyor {
        None if server.settings.is_ordered() => vec![0],
        Some(surveyor) => {
            surveyor.current().await?.processes_of(server.ring.endpoint().id()).collect()
        }
        None => (0..server.settings.processes()).collect(),
    })
}

/// Those whose keys it counts.
pub(super) async fn counted(server: &Server) -> Answer<Vec<ProcessId>> {
    match &server.map().intervals {
        Some(intervals) => Ok(intervals.live().map(|(process, _)| process).collect()),
        None => covered(server).await,
    }
}

pub(super) fn side_by_side<F: Future>(
    processes: Vec<ProcessId>,
    work: impl FnMut(ProcessId) -> F,
) -> impl Stream<Item = F::Output> {
    stream::iter(processes).map(work).buffer_unordered(REDIS_PROCESSES_AT_ONCE)
}

/// For an operation that writes nothing, though it may go through the log.
async fn read(server: &Server, process: ProcessId, op: Op) -> Answer<Outcome> {
    server.run(process, vec![op]).await?.pop().ok_or(UNFITTING_OUTCOME)
}

pub(super) async fn page(
    server: &Server,
    place: Place,
    prefix: &Bytes,
    most: usize,
) -> Answer<KeyPage> {
    if prefix.len() > MAX_KEY_BYTES {
        return Ok(KeyPage::default());
    }
    let op = Op::List {
        prefix: prefix.clone(),
        from: place.from,
        most: most.min(Rules::NEWEST.listing_keys) as u32,
    };
    match read(server, place.process, op).await? {
        Outcome::Page(page) => Ok(*page),
        _ => Err(UNFITTING_OUTCOME),
    }
}

pub(super) struct Scan<'a> {
    pub cursor: u64,
    pub glob: Glob,
    wanted: usize,
    pub type_name: Option<&'a Bytes>,
}

impl<'a> Scan<'a> {
    pub fn parse(arguments: &'a [Bytes]) -> Answer<Self> {
        let cursor = str::from_utf8(&arguments[1]).ok().and_then(|text| text.parse::<u64>().ok());
        let cursor = cursor.ok_or(Reply::fixed_error("ERR invalid cursor"))?;
        let (mut pattern, mut wanted, mut type_name) = (&b"*"[..], DEFAULT_SCAN_COUNT, None);
        for option in arguments[2..].chunks(2) {
            match option {
                [name, value] if is(name, "match") => pattern = value,
                [name, value] if is(name, "type") => type_name = Some(value),
                [name, value] if is(name, "count") => {
                    let count = usize::try_from(integer(value)?).ok();
                    wanted = count.filter(|&count| count > 0).ok_or(SYNTAX_ERROR)?;
                }
                _ => return Err(SYNTAX_ERROR),
            }
        }
        Ok(Self { cursor, glob: Glob::new(pattern)?, wanted, type_name })
    }
}

pub(super) async fn scan(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let server = &*session.server;
    let Scan { cursor, glob, mut wanted, type_name } = Scan::parse(arguments)?;
    let most = wanted.min(REDIS_PROCESSES_AT_ONCE * Rules::NEWEST.listing_keys);
    session.holding.grow(most * USUAL_KEY_BYTES, 0).await?;
    let (start, processes) = match &server.surveyor {
        _ if cursor == 0 => (Place::default(), covered(server).await?),
        None => (recall(server, cursor)?, covered(server).await?),
        Some(surveyor) => {
            let (start, layout) = (recall(server, cursor)?, surveyor.recent().await?);
            (start, layout.processes_of(server.ring.endpoint().id()).collect())
        }
    };
    let mut places = processes.into_iter().filter(|&it| it >= start.process).map(|process| {
        let from = if process == start.process { start.from.clone() } else { Bytes::new() };
        Place { process, from }
    });

    let (mut next, mut keys, mut bytes) = (places.next(), Vec::new(), 0);
    for _ in 0..REDIS_PROCESSES_AT_ONCE {
        let Some(place) = next.take_if(|_| wanted > 0 && bytes < Rules::NEWEST.listing_bytes)
        else {
            break;
        };
        let process = place.process;
        let page = page(server, place, &glob.prefix, wanted).await?;
        wanted = wanted.saturating_sub(page.keys.len());
        bytes += page.keys.iter().map(Bytes::len).sum::<usize>();
        keys.extend(page.keys.into_iter().filter(|key| glob.matches(key)));
        next = page.next.map(|from| Place { process, from }).or_else(|| places.next());
    }
    if let Some(name) = type_name {
        keys = of_type(server, keys, name).await?;
    }
    let cursor = next.map_or(0, |place| server.cursors.lock().remember(place));
    Ok(Reply::array([
        Reply::bulk(cursor.to_string()),
        Reply::array(keys.into_iter().map(Reply::Bulk)),
    ]))
}

async fn of_type(server: &Server, keys: Vec<Bytes>, name: &[u8]) -> Answer<Vec<Bytes>> {
    if !server.has_transactions() {
        return Ok(if is(name, Kind::String.name()) { keys } else { Vec::new() });
    }
    let ops = || keys.iter().cloned().map(Op::Type).collect();
    let types = server.patiently(|| server.ring.run_each(ops())).await?;
    let is_wanted = |outcome: &Outcome| kind_in(outcome).is_some_and(|kind| is(name, kind.name()));
    Ok(keys
        .into_iter()
        .zip(types)
        .filter(|(_, outcome)| is_wanted(outcome))
        .map(|it| it.0)
        .collect())
}

fn recall(server: &Server, cursor: u64) -> Answer<Place> {
    server.cursors.lock().recall(cursor).ok_or(Reply::fixed_error(
        "ERR invalid cursor: this port did not give it out, or has forgotten it; scan again from 0",
    ))
}

pub(super) async fn keys(session: &mut Session, arguments: &[Bytes]) -> Answer {
    let (server, glob) = (&*session.server, Glob::new(&arguments[1])?);
    let (mut keys, mut bytes) = (Vec::new(), 0);
    session.holding.grow(Rules::NEWEST.listing_bytes, 0).await?;
    for process in covered(server).await? {
        let mut next = Some(Bytes::new());
        while let Some(from) = next {
            let page =
                page(server, Place { process, from }, &glob.prefix, Rules::NEWEST.listing_keys)
                    .await?;
            for key in page.keys.into_iter().filter(|key| glob.matches(key)).map(Reply::Bulk) {
                session.holding.grow(key.size(), bytes).await?;
                bytes += key.size();
                keys.push(key);
            }
            if bytes > REDIS_MAX_REPLY_BYTES {
                return Err(Reply::too_large());
            }
            next = page.next;
        }
    }
    Ok(Reply::Array(keys))
}

pub(super) async fn randomkey(session: &mut Session) -> Answer {
    let server = &*session.server;
    if let Some(intervals) = &server.map().intervals {
        let process = intervals.live().nth(fastrand::usize(..intervals.live().count()));
        let pick = Op::Pick { seed: fastrand::u64(..) };
        return match read(server, process.map_or(0, |it| it.0), pick).await? {
            Outcome::Value(Some(key)) => Ok(Reply::Bulk(key)),
            _ => Ok(Reply::value(server.ring.first_key().await?)),
        };
    }
    let mut processes = (0..server.settings.processes()).collect::<Vec<_>>();
    fastrand::shuffle(&mut processes);
    for process in processes {
        let pick = Op::Pick { seed: fastrand::u64(..) };
        if let Outcome::Value(Some(key)) = read(server, process, pick).await? {
            return Ok(Reply::Bulk(key));
        }
        // The pick may have met a key that was gone already.
        let mut next = Some(Bytes::new());
        while let Some(from) = next {
            let mut page =
                page(server, Place { process, from }, &Bytes::new(), Rules::NEWEST.listing_keys)
                    .await?;
            if let Some(key) = page.keys.pop() {
                return Ok(Reply::Bulk(key));
            }
            next = page.next;
        }
    }
    Ok(Reply::Nil)
}

pub(super) async fn count(server: &Server) -> Answer<u64> {
    if server.surveyor.is_none() {
        return Ok(server.ring.num_keys().await?);
    }
    let counts = side_by_side(covered(server).await?, |process| read(server, process, Op::Count));
    let add = async |sum: u64, outcome| match outcome {
        Outcome::Integer(count) => Ok(sum.saturating_add(count.unsigned_abs())),
        _ => Err(UNFITTING_OUTCOME),
    };
    counts.try_fold(0, add).await
}

pub(super) async fn dbsize(session: &mut Session) -> Answer {
    count(&session.server).await.map(Reply::number)
}

pub(super) async fn firstkey(session: &mut Session) -> Answer {
    Ok(Reply::value(session.server.ring.first_key().await?))
}

pub(super) async fn lastkey(session: &mut Session) -> Answer {
    Ok(Reply::value(session.server.ring.last_key().await?))
}

pub(super) async fn flush(session: &mut Session, arguments: &[Bytes]) -> Answer {
    match &arguments[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(SYNTAX_ERROR),
    }
    let server = &*session.server;
    let flush_one = |process| async move {
        if server.settings.is_ordered() {
            return clear_in_order(server).await;
        }
        // The keys are gone at once, and the leader frees their space at its own pace.
        server.run(process, vec![Op::Flush]).await.map(drop)
    };
    let flushed = side_by_side(covered(server).await?, flush_one).try_collect::<()>().await;
    flushed.map(|()| OK).map_err(|error| {
        Reply::error(format!("UNKNOWN only some processes may have been flushed: {error}"))
    })
}

async fn clear_in_order(server: &Server) -> Result<(), Error> {
    let mut next = Some(Bytes::new());
    while let Some(from) = next {
        let Some(Outcome::Page(page)) = server.run(0, vec![Op::Clear { from }]).await?.pop() else {
            return Err(Error::Unknown("the node's answer does not fit the request".into()));
        };
        next = page.next;
    }
    Ok(())
}
