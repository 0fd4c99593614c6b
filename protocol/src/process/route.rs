//! One hop of a request towards the process that owns its key.

use crate::base::fingers::hops_towards;
use crate::format::{Message, Rejection, Request, Ticket, Work};
use crate::group::replica::Context;
use crate::{GroupId, PeerId, ProcessId};

/// Any replica of a process in between can pass the request on; only the owner needs its leader.
pub(super) fn forward(
    cx: &mut Context<'_>,
    from: ProcessId,
    (owner, leader): (ProcessId, PeerId),
    ticket: Ticket,
    work: Work,
) {
    let view = cx.view;
    let settings = &view.map().settings;
    if let Err(error) = settings.check_process(owner) {
        return cx.respond(ticket, Err(Rejection::Failed(error)));
    }
    let reachable = |finger| {
        if finger == owner {
            return Some((finger, leader));
        }
        let mut nodes = view.plan(GroupId::Process(finger)).likely_leaders();
        Some((finger, nodes.find(|&node| view.is_staying(node))?))
    };
    let by_finger = hops_towards(settings.m, from, owner).find_map(reachable);
    let (to, node) = by_finger.unwrap_or((owner, leader));
    if by_finger.is_none() {
        // Only fingers have links as a matter of course.
        cx.send(view.me, Message::Need(vec![leader]));
    }
    if !view.is_up(node) {
        return cx.respond(ticket, Err(Rejection::NotHere));
    }
    tracing::trace!(call = ticket.call, owner, "hop from process {from} to {to}");
    let request = Request { ticket, at: GroupId::Process(to), work };
    cx.send(node, Message::Request(request));
}
