//! Ends the transactions whose controller has fallen silent, and forgets those that all have ended.
//!
//! A voter asks its decider, and the decider asks all voters. Each side says only how the
//! transaction stands in its own log, so any message may be lost, repeated or late.

use std::collections::{BTreeMap, BTreeSet};

use super::votes::{conclude, fence};
use crate::base::limits::{COMPARE_COMMITS_EVERY, INQUIRE_AFTER, INQUIRE_EVERY, OVERDUE_AFTER};
use crate::base::time::Moment;
use crate::format::{Conclusion, Inquiry, Message, Notice, Role, Standing, TransactionId};
use crate::group::replica::{Context, Effect, Event};
use crate::process::core::Core;
use crate::{GroupId, PeerId, ProcessId};

/// A voter leaves this many comparisons to its decider, whose question is also its own answer.
const COMPARISONS_LEFT_TO_DECIDER: u32 = 3;

#[derive(Default)]
pub(super) struct Inquiries {
    prepared: BTreeMap<TransactionId, Case>,
    committed: BTreeMap<TransactionId, Commit>,
    compare_at: Moment,
}

struct Case {
    /// Before this, it does not ask.
    ask_at: Moment,
    overdue_at: Moment,
    /// Whether a voter has asked about it.
    is_wanted: bool,
    /// The voters that are known to have voted "yes".
    agreed: BTreeSet<ProcessId>,
}

#[derive(Default)]
struct Commit {
    comparisons: u32,
    /// The peers that are known to have logged it.
    logged_by: BTreeSet<ProcessId>,
}

/// What to ask each process, and whether its leader may have changed.
type Questions = BTreeMap<ProcessId, (Vec<(TransactionId, Standing)>, bool)>;

impl Inquiries {
    /// The notices to the last leader are lost, and its node may have had their controllers too.
    pub fn inheriting(core: &Core, now: Moment) -> Self {
        let prepared =
            core.group.service().ledger.prepared.keys().filter(|_| core.group.is_serving());
        let case =
            || Case { ask_at: now, overdue_at: now, is_wanted: false, agreed: BTreeSet::new() };
        Self { prepared: prepared.map(|&id| (id, case())).collect(), ..Self::default() }
    }

    /// For when nothing is prepared.
    pub fn wake_at(&self, core: &Core) -> Option<Moment> {
        (!core.group.service().ledger.committed.is_empty()).then_some(self.compare_at)
    }

    pub fn open(&mut self, id: TransactionId, now: Moment) {
        self.prepared.entry(id).or_insert_with(|| Case {
            ask_at: now + INQUIRE_AFTER,
            overdue_at: now + OVERDUE_AFTER,
            is_wanted: false,
            agreed: BTreeSet::new(),
        });
    }

    pub fn postpone(&mut self, id: TransactionId, now: Moment) {
        self.prepared.entry(id).and_modify(|case| case.overdue_at = now + OVERDUE_AFTER);
    }

    pub fn tend(&mut self, cx: &mut Context<'_>, core: &Core) {
        let (now, mut questions) = (cx.now.mono, Questions::new());
        let (ledger, locks) = (&core.group.service().ledger, &core.queue.locks);
        self.prepared.retain(|&id, case| {
            let Some(prepared) = ledger.prepared.get(&id).filter(|_| !locks.is_concluded(id))
            else {
                return false;
            };
            let is_overdue = case.overdue_at <= now;
            if case.ask_at <= now && (is_overdue || case.is_wanted || locks.has_waiters()) {
                // A peer that has been silent for long is down, and asking it often would not help.
                let silent_for = now.saturating_sub(case.overdue_at);
                case.ask_at = now + (silent_for / 20).clamp(INQUIRE_EVERY, COMPARE_COMMITS_EVERY);
                let standing = if is_overdue { Standing::Overdue } else { Standing::Prepared };
                for &peer in prepared.role.peers().iter().filter(|it| !case.agreed.contains(it)) {
                    let question = questions.entry(peer).or_default();
                    question.0.push((id, standing));
                    question.1 = true;
                }
            }
            true
        });
        if self.compare_at <= now && core.group.is_serving() {
            self.compare_at = now + COMPARE_COMMITS_EVERY;
            self.committed.retain(|id, _| ledger.committed.contains_key(id));
            for (&id, role) in &ledger.committed {
                let commit = self.committed.entry(id).or_default();
                commit.comparisons += 1;
                let is_late = commit.comparisons > COMPARISONS_LEFT_TO_DECIDER;
                let peers =
                    role.peers().iter().filter(|_| is_late || matches!(role, Role::Decider(_)));
                for &peer in peers.filter(|it| !commit.logged_by.contains(it)) {
                    let question = questions.entry(peer).or_default();
                    question.0.push((id, Standing::Committed));
                    question.1 |= is_late;
                }
            }
        }
        for (to, (standings, asks_all)) in questions {
            let inquiry =
                Message::Inquiry(Inquiry { from: core.id, to, standings, is_answer: false });
            send_to_leader(cx, to, inquiry, asks_all);
        }
    }

    pub fn hear(&mut self, cx: &mut Context<'_>, core: &mut Core, node: PeerId, inquiry: Inquiry) {
        let Inquiry { from, standings, is_answer, .. } = inquiry;
        for &(id, theirs) in &standings {
            match (core.group.service().standing(id), theirs) {
                (Standing::Prepared, _) => self.on_vote(cx, core, id, from, theirs),
                (Standing::Committed, Standing::Committed | Standing::Absent) => {
                    let role = core.group.service().ledger.committed.get(&id);
                    let peers = role.map_or(&[][..], Role::peers);
                    let logged_by = &mut self.committed.entry(id).or_default().logged_by;
                    logged_by.extend(peers.contains(&from).then_some(from));
                    if logged_by.len() == peers.len() {
                        core.conclude(cx.now.mono, id, Conclusion::Forget);
                    }
                }
                (Standing::Awaited, Standing::Overdue) => fence(cx, core, id, Some((node, from))),
                _ => {}
            }
        }
        if !is_answer {
            answer(cx, core, (node, from), standings.into_iter().map(|(id, _)| id));
        }
    }

    /// For a transaction that is prepared here.
    fn on_vote(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        id: TransactionId,
        from: ProcessId,
        theirs: Standing,
    ) {
        let role = core.group.service().ledger.prepared.get(&id).map(|it| &it.role);
        let Some(role) =
            role.filter(|it| it.peers().contains(&from) && !core.queue.locks.is_concluded(id))
        else {
            return;
        };
        let conclusion = match (theirs, role, self.prepared.get_mut(&id)) {
            (Standing::Committed, ..) => Conclusion::Commit,
            (Standing::Absent, ..) => Conclusion::Abort,
            (Standing::Prepared | Standing::Overdue, Role::Decider(voters), Some(case)) => {
                case.agreed.insert(from);
                case.is_wanted = true;
                if theirs == Standing::Overdue {
                    case.overdue_at = case.overdue_at.min(cx.now.mono);
                }
                if case.agreed.len() < voters.len() {
                    return;
                }
                Conclusion::Commit
            }
            _ => return,
        };
        if let Role::Decider(voters) = role {
            // An abort is not told. To a leader that has been replaced, a commit that the others
            // have since forgotten looks like one. Voters learn of it from the decider's log.
            for &to in voters.iter().filter(|_| conclusion == Conclusion::Commit) {
                send_to_leader(cx, to, Message::Notice(to, Notice::Commit(id)), true);
            }
            cx.effects.push(Effect::Note(Event::DecidedByRing));
        }
        conclude(cx, core, id, conclusion);
    }
}

pub(super) fn answer(
    cx: &mut Context<'_>,
    core: &Core,
    (node, to): (PeerId, ProcessId),
    ids: impl IntoIterator<Item = TransactionId>,
) {
    let standings = ids.into_iter().map(|id| (id, core.group.service().standing(id))).collect();
    cx.send(node, Message::Inquiry(Inquiry { from: core.id, to, standings, is_answer: true }));
}

/// Only a leader takes any notice of it. It goes to the likeliest node, or else to all that may lead.
fn send_to_leader(cx: &mut Context<'_>, process: ProcessId, message: Message, to_all: bool) {
    let view = cx.view;
    let plan = view.plan(GroupId::Process(process));
    let nodes: Vec<_> = plan.likely_leaders().take(if to_all { usize::MAX } else { 1 }).collect();
    nodes.iter().for_each(|&node| cx.send(node, message.clone()));
    if nodes.iter().any(|&node| !view.is_up(node)) {
        // Only fingers have links as a matter of course.
        cx.send(view.me, Message::Need(nodes));
    }
}
