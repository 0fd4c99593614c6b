//! Ways to break a guarantee from outside the machines, to show that the checks notice.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{Message, Op, Outcome, Reply, Request, Response, Watched, Work};
use ringkv_protocol::group::replica::Replica;
use ringkv_protocol::ring::view::View;
use ringkv_protocol::storage::service::Stamp;
use ringkv_protocol::{GroupId, ProcessId, State};

use super::{HostId, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The disk confirms a log write as soon as it is asked for.
    AcknowledgeBeforeSync,
    /// The clock stands still during a pause, so a leader reads after its lease has run out.
    ReadWithoutLease,
    /// Groups are shown plans that drop the old replica before they add the new one.
    RemoveBeforeReady,
    /// No repeat of a write is known for one, because each is given a session of its own.
    OverlookRepeats,
    /// A leader reads a key although a prepared transaction has locked it.
    ReadPastLocks,
    /// Watched keys are checked as a part arrives, and then left out of it.
    LeaveWatchesUnlocked,
    /// After an election, the next update that is on its way to a watch is left out.
    DropEventAtElection,
    /// A claim to make the ring is granted on its way, and never arrives.
    GrantUnasked,
}

impl World {
    pub(super) fn note_repeat(&mut self, message: &mut Message) {
        if let Message::Request(Request { work: Work::Once(_, once), .. }) = message
            && once.is_repeat
        {
            self.trace.count("writes sent again in doubt");
            if self.sabotage == Some(Sabotage::OverlookRepeats) {
                once.tag.session = self.next_serial();
            }
        }
    }

    pub(super) fn tamper_with_read(
        &mut self,
        host: HostId,
        process: ProcessId,
        op: &Op,
    ) -> Option<Outcome> {
        let is_due = self.sabotage == Some(Sabotage::ReadPastLocks) && !op.writes();
        is_due.then(|| self.read_past_locks(host, GroupId::Process(process), op))?
    }

    pub(super) fn tamper_with_watches(
        &mut self,
        host: HostId,
        group: GroupId,
        message: &mut Message,
    ) {
        if self.sabotage == Some(Sabotage::LeaveWatchesUnlocked)
            && let Message::Request(Request { work: Work::Prepare { prepare, .. }, .. }) = message
            && let Some(Op::Begin { watched, .. }) = prepare.ops.first_mut()
        {
            let now = self.hosts[host].clock.read(self.now);
            let Some(machine) = self.machine(host, group) else { return };
            watched.retain(|(key, version)| {
                let found = machine.read_at_once(now, &Op::Version { key: key.clone() }).unwrap();
                found != Some(Outcome::Integer(*version as i64))
            });
        }
    }

    pub(super) fn tamper_with_events(&mut self, message: &mut Message) {
        match message {
            _ if self.sabotage != Some(Sabotage::DropEventAtElection) => {}
            Message::Elected(GroupId::Process(_)) => self.has_fresh_leader = true,
            Message::Response(Response { result: Ok(Reply::Watched(watched)), .. })
                if self.has_fresh_leader =>
            {
                if let Watched::Updates(sent) = &mut **watched
                    && sent.updates.pop().is_some()
                {
                    self.has_fresh_leader = false;
                }
            }
            _ => {}
        }
    }

    fn machine(&mut self, host: HostId, group: GroupId) -> Option<&mut Box<dyn Replica>> {
        self.hosts[host].running().post.replicas.get_mut(&group)?.machine.as_mut()
    }

    fn read_past_locks(&mut self, host: HostId, group: GroupId, op: &Op) -> Option<Outcome> {
        let now = self.hosts[host].clock.read(self.now);
        let owns_key = self.leader(group) == Some(host) && !self.map().settings.is_ordered();
        let machine = self.machine(host, group).filter(|_| owns_key)?;
        let stamp = Stamp { index: machine.summary().applied, wall: now.wall };
        let (keyspace, table) = machine.state().filter(|it| it.0.transactions().0 > 0)?;
        keyspace.read(table, stamp, std::slice::from_ref(op)).unwrap()?.pop()
    }

    pub(super) fn as_shown_to_replicas(&self, view: Arc<View>) -> Arc<View> {
        if self.sabotage != Some(Sabotage::RemoveBeforeReady) {
            return view;
        }
        let mut plans: BTreeMap<_, _> =
            view.map().plans().map(|(group, plan)| (group, plan.clone())).collect();
        // The plans are private, but they are what an encoded map ends with.
        let (whole, honest) = (encode(view.map()), encode(&plans));
        let rest = whole.strip_suffix(&honest[..]).expect("the plans come last");
        for plan in plans.values_mut() {
            let replaced = plan.seats.iter().position(|seat| !plan.target.contains(&seat.node));
            if let Some(replaced) = replaced.filter(|_| plan.is_moving() && plan.seats.len() > 2) {
                plan.seats[replaced].state = State::Leaving;
                plan.seats.retain(|seat| seat.state != State::Joining);
            }
        }
        let mut forged = View::clone(&view);
        forged.directory.map = decode(&[rest, &encode(&plans)].concat()).unwrap();
        Arc::new(forged)
    }
}
