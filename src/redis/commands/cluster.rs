//! The ring as cluster clients see it: every node a master, with no replicas to read from.

use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::PeerId;
use ringkv_protocol::base::partition::{SLOT_BITS, slot};

use crate::redis::layout::{Health, Layout, Shard, Surveyor};
use crate::redis::reply::{Answer, OK, Reply};
use crate::redis::session::Session;

/// Clients tell a server from a cluster by this error.
fn surveyor(session: &Session) -> Answer<&Arc<Surveyor>> {
    let disabled = Reply::fixed_error("ERR This instance has cluster support disabled");
    session.server.surveyor.as_ref().ok_or(disabled)
}

async fn layout(session: &Session) -> Answer<Arc<Layout>> {
    Ok(surveyor(session)?.current().await?)
}

/// Forty digits. Tools shorten an id to its start, so the identity comes first.
fn node_id(node: PeerId) -> String {
    format!("{:016x}{:024}", node.0, 0)
}

pub(super) async fn slots(session: &mut Session) -> Answer {
    let layout = layout(session).await?;
    let ranges = layout.shards.iter().flat_map(|shard| {
        layout.slots_of(shard.node).into_iter().map(move |range| (range.into_inner(), shard))
    });
    Ok(Reply::array(ranges.sorted_by_key(|(range, _)| *range).map(|((first, last), shard)| {
        let Shard { node, host, port } = shard;
        let (host, id) = (Reply::bulk(host.clone()), Reply::bulk(node_id(*node)));
        let master = Reply::array([host, Reply::number(*port), id, Reply::Map(Vec::new())]);
        Reply::array([Reply::number(first), Reply::number(last), master])
    })))
}

pub(super) async fn shards(session: &mut Session) -> Answer {
    let layout = layout(session).await?;
    Ok(Reply::array(layout.shards.iter().map(|Shard { node, host, port }| {
        let ends = layout.slots_of(*node).into_iter().flat_map(|it| [*it.start(), *it.end()]);
        let master = Reply::Map(vec![
            ("id", Reply::bulk(node_id(*node))),
            ("port", Reply::number(*port)),
            ("ip", Reply::bulk(host.clone())),
            ("endpoint", Reply::bulk(host.clone())),
            ("role", Reply::bulk("master")),
            ("replication-offset", Reply::Integer(0)),
            ("health", Reply::bulk("online")),
        ]);
        let slots = Reply::array(ends.map(Reply::number));
        Reply::Map(vec![("slots", slots), ("nodes", Reply::array([master]))])
    })))
}

pub(super) async fn nodes(session: &mut Session) -> Answer {
    let (layout, me) = (layout(session).await?, session.server.ring.endpoint().id());
    let lines = layout.shards.iter().map(|Shard { node, host, port }| {
        let (id, epoch) = (node_id(*node), layout.epoch);
        let flags = if *node == me { "myself,master" } else { "master" };
        let ranges = layout.slots_of(*node);
        let slots = ranges.iter().map(|it| format!(" {}-{}", it.start(), it.end())).join("");
        format!("{id} {host}:{port}@0 {flags} - 0 0 {epoch} connected{slots}\n")
    });
    Ok(Reply::Text(lines.collect()))
}

pub(super) async fn info(session: &mut Session) -> Answer {
    let layout = layout(session).await?;
    let (all, Health { led, failed }, epoch) = (1 << SLOT_BITS, layout.health, layout.epoch);
    let (electing, nodes) = (all - led - failed, layout.known_nodes);
    let state = if failed == 0 && led > 0 { "ok" } else { "fail" };
    let size = layout.shards.iter().filter_map(|it| layout.processes_of(it.node).next()).count();
    Ok(Reply::Text(format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{all}\r\ncluster_slots_ok:{led}\r\n\
         cluster_slots_pfail:{electing}\r\ncluster_slots_fail:{failed}\r\n\
         cluster_known_nodes:{nodes}\r\ncluster_size:{size}\r\n\
         cluster_current_epoch:{epoch}\r\ncluster_my_epoch:{epoch}\r\n"
    )))
}

pub(super) fn keyslot(session: &Session, arguments: &[Bytes]) -> Answer {
    surveyor(session).map(|_| Reply::number(slot(&arguments[2])))
}

pub(super) fn myid(session: &Session, _: &[Bytes]) -> Answer {
    surveyor(session).map(|_| Reply::bulk(node_id(session.server.ring.endpoint().id())))
}

/// Reads go to the leader either way.
pub(super) fn read_mode(_: &Session, _: &[Bytes]) -> Answer {
    Ok(OK)
}

pub(super) fn asking(session: &mut Session, _: &[Bytes]) -> Answer {
    session.asking = true;
    Ok(OK)
}
