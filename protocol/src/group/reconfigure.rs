//! A leader carries out the map's plan for its group: learners, promotion, transfer, removal.
//!
//! Each step is worked out afresh from the plan and the membership, so whoever leads next resumes.

use itertools::Itertools;

use super::Group;
use super::membership::is_majority;
use crate::base::limits::{HEARTBEAT_EVERY, TRANSFER_PATIENCE};
use crate::format::codec::encode;
use crate::format::{Change, Message, Plan, Step};
use crate::group::replica::Context;
use crate::ring::view::View;
use crate::storage::service::Service;
use crate::{Fault, GroupId, ReplicaId, State};

impl<S: Service, W> Group<S, W> {
    pub(super) fn reconfigure(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let Some(leadership) = &mut self.leadership else { return Ok(()) };
        if self.raw.raft.lead_transferee.is_some() && cx.now.mono >= leadership.transfer_until {
            leadership.transfer_until = cx.now.mono + TRANSFER_PATIENCE;
            self.raw.raft.abort_leader_transfer();
        }
        let raft = &self.raw.raft;
        if !self.is_serving() || raft.has_pending_conf() || raft.lead_transferee.is_some() {
            return Ok(());
        }
        let view = cx.view;
        let plan = view.plan(self.id);
        if let Some(change) = self.next_change(cx, plan) {
            self.wake_leader(cx.now.mono, false);
            let first = change.step.to_raft().swap_remove(0);
            self.raw.propose_conf_change(encode(&change).into(), first)?;
        } else {
            self.report_if_done(cx, plan);
            self.transfer_if_due(cx);
        }
        Ok(())
    }

    fn next_change(&self, cx: &Context<'_>, plan: &Plan) -> Option<Change> {
        let membership = &self.membership;
        if membership.is_joint() {
            let leave = Change { order: membership.order, step: Step::LeaveJoint };
            return membership.voters.contains(&self.replica).then_some(leave);
        }
        if !plan.is_moving() || plan.order < membership.order {
            return None;
        }
        let change = |step| Some(Change { order: plan.order, step });
        let unwanted = |replicas: &[ReplicaId]| {
            replicas.iter().copied().filter(|&it| !is_wanted(plan, it)).collect_vec()
        };

        let absent = plan.remaining().filter(|seat| !membership.nodes.contains_key(&seat.replica));
        let add = absent.map(|seat| (seat.replica, seat.node)).collect_vec();
        let remove = unwanted(&membership.learners);
        if !add.is_empty() || !remove.is_empty() {
            return change(Step::Learners { add, remove });
        }
        if !membership.learners.is_empty() {
            let learners = membership.learners.iter().copied();
            let promote = learners.filter(|&it| self.is_caught_up(cx, it)).collect_vec();
            return change(Step::EnterJoint { promote: promote.clone(), remove })
                .filter(|_| !promote.is_empty());
        }
        let remove = unwanted(&membership.voters);
        if !remove.is_empty() {
            let remaining = plan.remaining().map(|seat| seat.replica).collect_vec();
            let safe = is_wanted(plan, self.replica)
                && is_majority(&remaining, |it| self.is_caught_up(cx, it));
            return change(Step::EnterJoint { promote: Vec::new(), remove }).filter(|_| safe);
        }
        change(Step::Learners { add, remove }).filter(|_| membership.order < plan.order)
    }

    /// A removed replica deletes its data on the strength of this report, so a majority of those
    /// that remain must be unable to fall back to a membership that needs its vote.
    fn report_if_done(&mut self, cx: &mut Context<'_>, plan: &Plan) {
        let membership = &self.membership;
        let done = plan.is_moving()
            && membership.order == plan.order
            && !membership.is_joint()
            && plan
                .remaining()
                .map(|seat| seat.replica)
                .sorted()
                .eq(membership.voters.iter().copied())
            && membership.has_majority(|replica| self.has_saved_membership(replica));
        let Some(leadership) = self.leadership.as_mut().filter(|_| done) else { return };
        let recent = |(order, at)| order == plan.order && cx.now.mono < at + HEARTBEAT_EVERY / 2;
        if !leadership.reported.is_some_and(recent) {
            leadership.reported = Some((plan.order, cx.now.mono));
            let view = cx.view;
            for seat in &view.plan(GroupId::Map).seats {
                cx.send(seat.node, Message::MoveDone { group: self.id, order: plan.order });
            }
        }
    }

    /// The voters that should lead rather than this one, the best first.
    pub(super) fn successors(&self, view: &View) -> impl Iterator<Item = ReplicaId> {
        let plan = view.plan(self.id);
        let must_go = !view.is_staying(view.me)
            || !is_wanted(plan, self.replica)
            || !self.membership.voters.contains(&self.replica);
        let any = must_go.then(|| plan.likely_leaders()).into_iter().flatten();
        (plan.target.first().copied().into_iter().chain(any))
            .filter(move |&node| node != view.me && view.is_staying(node))
            .filter_map(move |node| plan.seat_on(node))
            .filter(|seat| seat.state != State::Leaving)
            .map(|seat| seat.replica)
            .filter(|replica| self.membership.voters.contains(replica))
    }

    fn transfer_if_due(&mut self, cx: &Context<'_>) {
        // A replica that has not applied the latest change of membership would refuse to stand.
        // Learners put the checkpoint that shows this off, and a node that stops cannot wait for it.
        let is_hurried = !cx.view.is_staying(cx.view.me);
        let knows_membership = |it| {
            let progress = self.raw.raft.prs().get(it);
            is_hurried && progress.is_some_and(|it| it.committed_index >= self.membership.index)
        };
        let ready = |&it: &ReplicaId| {
            self.is_caught_up(cx, it)
                && !self.is_strained(it, cx.now.mono)
                && (self.membership.is_joint()
                    || self.has_saved_membership(it)
                    || knows_membership(it))
        };
        let Some(successor) = self.successors(cx.view).find(ready) else { return };
        let now = cx.now.mono;
        if let Some(leadership) = self.leadership.as_mut().filter(|it| now >= it.transfer_until) {
            leadership.transfer_until = now + TRANSFER_PATIENCE;
            leadership.reads.forswear_lease();
            self.raw.transfer_leader(successor);
            self.wake_leader(now, false);
        }
    }
}

fn is_wanted(plan: &Plan, replica: ReplicaId) -> bool {
    plan.remaining().any(|seat| seat.replica == replica)
}
