//! Takes a part of a transaction through the locks into the log, and its vote back to the controller.

use super::{Waiter, check, plausible};
use crate::base::limits::MAX_REMEMBERED_COMMITS;
use crate::base::time::Moment;
use crate::format::{
    Command, Conclusion, Prepare, Rank, Rejection, Reply, Role, Standing, Ticket, TransactionId,
    Vote,
};
use crate::group::replica::{Context, Effect, Event, Served};
use crate::keyspace::{Output, locks_for};
use crate::process::core::Core;
use crate::process::locks::{Purpose, Scope};
use crate::process::queue::Job;
use crate::{Error, Fault, PeerId, ProcessId};

pub(in crate::process) struct Voter {
    pub id: TransactionId,
    ticket: Ticket,
    rank: Rank,
    since: Moment,
    is_repeat: bool,
    is_alone: bool,
    /// Otherwise it only fetches the vote of another copy, or votes against.
    has_claim: bool,
}

pub(in crate::process) fn on_prepare(
    cx: &mut Context<'_>,
    core: &mut Core,
    ticket: Ticket,
    (mut prepare, rank): (Box<Prepare>, Rank),
    is_repeat: bool,
) -> Result<(), Fault> {
    let (id, now) = (prepare.tag.transaction(), cx.now.mono);
    let checked = check(cx, core, &prepare.ops, prepare.premises.iter().map(|(key, _)| key));
    let size = match check_role(cx, core.id, &prepare.role).and(checked) {
        Ok(size) => size,
        Err(rejection) => {
            cx.respond(ticket, Err(rejection));
            return Ok(());
        }
    };
    core.follow_term(cx);
    core.note_transaction(now);
    let (keyspace, is_alone) = (core.group.service(), prepare.role == Role::Alone);
    let voter = Voter { id, ticket, rank, since: now, is_repeat, is_alone, has_claim: true };
    if core.queue.locks.has_part(id) || keyspace.standing(id) != Standing::Awaited {
        vote_by_fence(cx, core, voter);
        return Ok(());
    }
    if keyspace.tenure().is_some_and(|own| prepare.keys().any(|(key, _)| !own.owns(key))) {
        let voter = Voter { has_claim: false, ..voter };
        resolve(cx, core, voter, Err(Rejection::Conflict(cx.now.wall)));
        return Ok(());
    }
    let is_full = keyspace.ledger.committed.len() >= MAX_REMEMBERED_COMMITS;
    let weight = keyspace.weigh_part(
        core.group.table(),
        &prepare.ops,
        prepare.allowed,
        core.largest_write_under_way(now),
    )?;
    if (is_full && !is_alone) || !core.admits_write(cx, ticket, weight) {
        cx.respond(ticket, Err(Rejection::Busy));
        return Ok(());
    }
    prepare.wall = plausible(cx, prepare.wall);
    let purpose = Purpose::Prepare { id, may_wait: prepare.premises.is_empty() };
    let scope = Scope::Keys(locks_for(prepare.keys()));
    let job = Job {
        command: Some(Command::Prepare(prepare)),
        size: size + weight.bytes,
        waiter: Waiter::Vote(voter).into(),
        sees_earlier_writes: false,
    };
    core.claim(cx, rank, purpose, scope, job);
    Ok(())
}

/// A part whose peers cannot be asked would stay prepared for ever.
fn check_role(cx: &Context<'_>, own: ProcessId, role: &Role) -> Result<(), Rejection> {
    let (peers, processes) = (role.peers(), cx.view.map().settings.processes());
    let is_sound = peers.is_empty() == (*role == Role::Alone)
        && peers.is_sorted_by(|a, b| a < b)
        && peers.iter().all(|&peer| peer != own && peer < processes);
    let cause = "a part of a transaction names the wrong processes";
    is_sound.then_some(()).ok_or_else(|| Rejection::Failed(Error::Invalid(cause.into())))
}

/// The fence follows any copy that is on its way into the log, and so gives that one's vote.
fn vote_by_fence(cx: &mut Context<'_>, core: &mut Core, voter: Voter) {
    core.queue.locks.shut_out(voter.id, cx.now.mono);
    let (fence, voter) = (Command::Fence(voter.id), Voter { has_claim: false, ..voter });
    core.write(cx, fence, 0, Waiter::Vote(voter).into());
}

pub(super) fn resolve(
    cx: &mut Context<'_>,
    core: &mut Core,
    voter: Voter,
    result: Result<Output, Rejection>,
) {
    let Voter { id, ticket, rank, since, is_repeat, is_alone, has_claim } = voter;
    if has_claim {
        core.reconcile(cx, id);
    }
    let answer = match result {
        // Another copy may be anywhere, so only the log can turn the part away for good.
        Err(Rejection::Conflict(_)) if is_repeat => return vote_by_fence(cx, core, voter),
        Err(rejection) => Err(rejection),
        Ok(Output::Vote(vote)) => Ok(vote),
        Ok(Output::Forgotten(through)) => Err(Rejection::Forgotten(through)),
        Ok(Output::Busy) => Err(Rejection::Busy),
        Ok(_) => Err(Rejection::Unknown),
    };
    match &answer {
        Ok(Vote::Yes(outcomes)) if has_claim => {
            let (operations, took) = (outcomes.len() as u64, cx.now.mono.saturating_sub(since));
            cx.effects.push(Effect::Count(Served { writes: true, operations, hops: 0, took }));
            cx.effects.extend(is_alone.then_some(Effect::Note(Event::Commit)));
        }
        Ok(Vote::Again) | Err(Rejection::Conflict(_)) => {
            core.queue.locks.unlock(rank);
            cx.effects.push(Effect::Note(Event::Conflict));
        }
        _ => {}
    }
    cx.respond(ticket, answer.map(Reply::Voted));
}

/// For a fate that is certain. An abort may come before its part, which must then never run.
pub(super) fn conclude(
    cx: &mut Context<'_>,
    core: &mut Core,
    id: TransactionId,
    conclusion: Conclusion,
) {
    if core.queue.locks.is_concluded(id) {
        return;
    }
    if core.queue.locks.shut_out(id, cx.now.mono) {
        let role = core.group.service().ledger.prepared.get(&id).map(|it| &it.role);
        if conclusion == Conclusion::Commit && matches!(role, Some(Role::Decider(_))) {
            cx.effects.push(Effect::Note(Event::Commit));
        }
        core.conclude(cx.now.mono, id, conclusion);
    } else if conclusion == Conclusion::Abort {
        fence(cx, core, id, None);
    }
}

/// Makes sure that a part which has not come never runs. `asker` is then told how it stands.
pub(super) fn fence(
    cx: &Context<'_>,
    core: &mut Core,
    id: TransactionId,
    asker: Option<(PeerId, ProcessId)>,
) {
    if core.group.service().standing(id) == Standing::Awaited {
        core.queue.locks.shut_out(id, cx.now.mono);
        core.write(cx, Command::Fence(id), 0, Waiter::Fence(id, asker).into());
    }
}
