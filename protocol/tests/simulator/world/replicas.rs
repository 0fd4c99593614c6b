//! The replicas' actors: each loads its machine, and flushes it after a run of inputs.

use std::mem::{replace, take};
use std::sync::atomic::Ordering;
use std::time::Duration;

use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::controller::{self, Call, Done};
use ringkv_protocol::format::{Reply, Summary};
use ringkv_protocol::group::replica::{Context, Effect, Event as Note, Flushed, Input, Replica};
use ringkv_protocol::node::{self, open_replica};
use ringkv_protocol::storage::disk::{DataWrite, LogWrite};
use ringkv_protocol::{Fault, GroupId, ReplicaId};

use super::clock::Alarm;
use super::disk::{Job, Writer};
use super::host::Post;
use super::{Event, HostId, Lane, Token, World};

pub(super) struct Actor {
    writer: Writer,
    pub machine: Option<Box<dyn Replica>>,
    pub summary: Option<Summary>,
    /// Loading goes through both of the disk's queues.
    loads_left: u8,
    mailbox: Vec<Input>,
    pub has_turn: bool,
    alarm: Alarm,
}

impl World {
    /// As after a panic: the actor and its mailbox are lost, and the node is told.
    pub fn restart_replica(&mut self, host: HostId, group: GroupId) {
        self.note(host, || format!("restarts its replica of {group}"));
        if self.hosts[host].running().post.replicas.remove(&group).is_some() {
            let ended = node::Input::ReplicaEnded { group, cause: "it panicked".into() };
            self.schedule(host, Duration::ZERO, Event::Node(ended));
        }
    }

    pub(super) fn start_replica(&mut self, host: HostId, group: GroupId, replica: ReplicaId) {
        let writer = Writer { group, replica, actor: self.next_serial() };
        let actor = Actor {
            writer,
            machine: None,
            summary: None,
            loads_left: 2,
            mailbox: Vec::new(),
            has_turn: false,
            alarm: Alarm::default(),
        };
        let post = &mut self.hosts[host].running().post;
        let namesake =
            post.replicas.insert(group, actor).map(|it| it.writer).or(post.stopping.remove(&group));
        assert!(namesake.is_none(), "S17: two actors of {group} on one node");
        self.queue_job(host, Lane::Log, Job::Load(writer));
        self.queue_job(host, Lane::Data, Job::Load(writer));
    }

    pub(super) fn stop_replica(&mut self, host: HostId, group: GroupId) {
        let post = &mut self.hosts[host].running().post;
        // One that has just failed has ended already, and the node is about to hear of it.
        let Some(writer) = post.replicas.get(&group).map(|actor| actor.writer) else { return };
        post.stopping.insert(group, writer);
        self.note(host, || format!("deletes its replica of {group}"));
        self.invariants.on_retired(group, writer.replica);
        self.drain_replica(host, group);
        let is_stuck = self.uneven && self.chance(0.02);
        let delay = self.stop_delay + self.micros(if is_stuck { 0..6_000_000 } else { 1..60 });
        self.schedule(host, delay, Event::ReplicaEnded { group, actor: writer.actor });
    }

    pub(super) fn kill_replica(&mut self, host: HostId, group: GroupId) {
        self.trace.count("replicas killed");
        if self.ignores_kills == Some(host) {
            return;
        }
        if let Some(&Writer { actor, .. }) = self.hosts[host].running().post.stopping.get(&group) {
            self.schedule(host, Duration::ZERO, Event::ReplicaEnded { group, actor });
        }
    }

    pub(super) fn end_replica(&mut self, host: HostId, group: GroupId, actor: u64) {
        let stopping = &mut self.hosts[host].running().post.stopping;
        if stopping.extract_if(.., |_, writer| writer.actor == actor).count() > 0 {
            self.drive_node(
                host,
                node::Input::ReplicaEnded { group, cause: "it was stopped".into() },
            );
        }
    }

    pub(super) fn delete_replica(&mut self, host: HostId, replica: ReplicaId) {
        let Post { replicas, stopping, .. } = &self.hosts[host].running().post;
        let mut actors = replicas.values().map(|actor| &actor.writer).chain(stopping.values());
        assert!(actors.all(|it| it.replica != replica), "a replica was deleted before it ended");
        self.queue_job(host, Lane::Data, Job::DeleteData(replica));
    }

    /// The inputs in its mailbox come first.
    pub(super) fn drain_replica(&mut self, host: HostId, group: GroupId) {
        let Some(mut actor) = self.hosts[host].running().post.replicas.remove(&group) else {
            return;
        };
        if let Some(mut machine) = actor.machine.take() {
            self.drive(host, actor.writer, |cx| {
                actor.mailbox.into_iter().try_for_each(|input| machine.handle(cx, input))?;
                machine.abandon(cx);
                Ok(())
            });
            return;
        }
        for input in actor.mailbox {
            if let Input::Message(from, message) = input {
                self.bounce(host, from, self.hosts[host].peer(), message);
            }
        }
    }

    fn actor(&mut self, host: HostId, group: GroupId, id: u64) -> Option<&mut Actor> {
        let actor = self.hosts[host].run.as_mut()?.post.replicas.get_mut(&group)?;
        (actor.writer.actor == id).then_some(actor)
    }

    pub(super) fn on_loaded(&mut self, host: HostId, writer: Writer) {
        let Writer { group, replica, actor: id } = writer;
        let Some(actor) = self.actor(host, group, id) else { return };
        actor.loads_left -= 1;
        if actor.loads_left > 0 {
            return;
        }
        let (stored, evict_after) = (self.hosts[host].disk.load(replica), self.evict_after);
        let machine = self.drive(host, writer, |cx| {
            let mut machine = open_replica(cx, group, replica, stored, evict_after)?;
            machine.flush(cx)?;
            Ok(machine)
        });
        self.actor(host, group, id).unwrap().machine = Some(machine);
        self.take_turn(host, group, id, None);
    }

    pub(super) fn tell_actor(&mut self, host: HostId, writer: Writer, input: Input) {
        if self.actor(host, writer.group, writer.actor).is_some() {
            self.tell_replica(host, writer.group, input);
        }
    }

    /// Hands the input back if the replica does not run.
    pub(super) fn tell_replica(
        &mut self,
        host: HostId,
        group: GroupId,
        it: Input,
    ) -> Option<Input> {
        let Some(actor) = self.hosts[host].running().post.replicas.get_mut(&group) else {
            return Some(it);
        };
        actor.mailbox.push(it);
        if !replace(&mut actor.has_turn, true) {
            let turn = Event::Turn { group, actor: actor.writer.actor };
            let kept_waiting = self.uneven && self.chance(0.01);
            let delay = self.micros(if kept_waiting { 1000..50_000 } else { 1..60 });
            self.schedule(host, delay, turn);
        }
        None
    }

    pub(super) fn take_turn(
        &mut self,
        host: HostId,
        group: GroupId,
        id: u64,
        timer: Option<Moment>,
    ) {
        let Some(actor) = self.actor(host, group, id) else { return };
        if timer.is_some_and(|at| !actor.alarm.rings(at)) {
            return;
        }
        let Some(mut machine) = actor.machine.take() else { return };
        actor.has_turn &= timer.is_some();
        let inputs = if timer.is_some() { Vec::new() } else { take(&mut actor.mailbox) };
        let writer = actor.writer;
        let before = (machine.summary(), machine.wake_at());
        let flushed = self.drive(host, writer, |cx| {
            inputs.into_iter().try_for_each(|input| machine.handle(cx, input))?;
            machine.flush(cx)
        });
        let (summary, wake_at) = (machine.summary(), machine.wake_at());
        if flushed == Flushed::Routinely {
            self.trace.count("routine turns");
            let role = |it: &Summary| (it.term, it.leader, it.leads);
            assert_eq!(role(&summary), role(&before.0), "a routine turn changed the leader");
            assert!(before.1.is_some() && wake_at >= before.1, "a routine turn needs a timer");
        }
        self.invariants.on_summary(&summary);
        if let Some(tenure) = machine.state().and_then(|(keyspace, _)| keyspace.tenure()) {
            self.note_tenure(host, &summary, tenure);
        }
        let actor = self.actor(host, group, id).unwrap();
        actor.machine = Some(machine);
        let led = actor.summary.replace(summary).is_some_and(|before| before.leads);
        if let Some(at) = actor.alarm.ring_by(wake_at) {
            self.set_timer(host, at, Event::ReplicaTimer { group, actor: id, at });
        }
        self.check_memory(host);
        if summary.leads && !led {
            self.note(host, || format!("leads {group} in term {}", summary.term));
        }
    }

    /// As a Redis port does, for every other call. Says whether the call has its answer.
    pub(super) fn read_at_once(&mut self, host: HostId, input: &controller::Input<Token>) -> bool {
        let controller::Input::Call(
            Token::Call(call),
            Call::Keyed { ops, owner: None, via: None },
            _,
        ) = input
        else {
            return false;
        };
        let here = &self.hosts[host];
        let ([op], Some(view), 0) = (&ops[..], here.view(), call % 2) else { return false };
        let (map, now) = (view.map(), here.clock.read(self.now));
        let key = op.keys().next().filter(|_| map.settings.check_ops(ops).is_ok());
        let Some(process) = key.map(|key| map.process_of(key)) else { return false };
        let actor = self.hosts[host].running().post.replicas.get_mut(&GroupId::Process(process));
        let machine = actor.and_then(|actor| actor.machine.as_mut());
        let outcome = machine.and_then(|it| it.read_at_once(now, op).unwrap());
        let Some(outcome) = outcome.or_else(|| self.tamper_with_read(host, process, op)) else {
            return false;
        };
        self.trace.count("reads answered at once");
        let reply = Reply::Outcomes { outcomes: vec![outcome], path: vec![process] };
        self.end_call(*call, Ok(Done::Reply(reply)));
        true
    }

    /// No disk here is ever damaged, so a fault is a bug.
    fn drive<T>(
        &mut self,
        host: HostId,
        writer: Writer,
        step: impl FnOnce(&mut Context<'_>) -> Result<T, Fault>,
    ) -> T {
        let (here, mut effects) = (&self.hosts[host], Vec::new());
        let (now, view) = (here.clock.read(self.now), here.view().expect("a view comes first"));
        let run = here.run.as_ref().expect("the host runs");
        let result = step(&mut Context {
            now,
            view,
            memory: &run.memory,
            pace: &run.pace,
            congested: &[],
            pins_too_much: false,
            replies: run.memory.charge(Use::Links, 0),
            rng: &mut self.rng,
            effects: &mut effects,
        });
        let result = result.unwrap_or_else(|fault| {
            panic!("the replica of {} on {} failed: {fault}", writer.group, here.name)
        });
        for _ in 0..self.hosts[host].disk.entries_read_back.swap(0, Ordering::Relaxed) {
            self.trace.count("entries read back");
        }
        for effect in effects {
            match effect {
                Effect::Send(to, message) => self.send(host, to, message),
                Effect::Count(_) | Effect::Note(Note::Commit) => {}
                Effect::Note(Note::Conflict) => self.trace.count("conflicts"),
                Effect::Note(Note::LockWait(_)) => self.trace.count("lock waits"),
                Effect::Note(Note::DecidedByRing) => self.trace.count("decisions by the ring"),
                Effect::Log(write) => {
                    self.count_log_write(host, writer, &write);
                    self.queue_job(host, Lane::Log, Job::Log(writer, write));
                }
                Effect::Data(write) => {
                    self.count_data_write(host, writer, &write);
                    self.queue_job(host, Lane::Data, Job::Data(writer, write));
                }
            }
        }
        result
    }

    fn count_log_write(&mut self, host: HostId, writer: Writer, write: &LogWrite) {
        let log = self.hosts[host].disk.logs.get(&writer.replica);
        let last = log.and_then(|log| Some(log.entries().last()?.index)).unwrap_or(0);
        match write {
            LogWrite::Trim { .. } => self.trace.count("logs trimmed"),
            LogWrite::Append { entries, .. } if entries.iter().any(|it| it.index <= last) => {
                self.trace.count("entries overwritten");
            }
            LogWrite::Append { .. } => {}
        }
    }

    fn count_data_write(&mut self, host: HostId, writer: Writer, write: &DataWrite) {
        let data = self.hosts[host].disk.data.get(&writer.replica);
        let had_data = data.is_some_and(|data| data.checkpoint.is_some());
        self.trace.count(match write {
            DataWrite::Checkpoint { checkpoint: it, .. } if it.membership.is_joint() => {
                "checkpoints in joint consensus"
            }
            DataWrite::Checkpoint { changes, .. } if changes.is_copy() => {
                "checkpoints of rows that stay"
            }
            DataWrite::Checkpoint { .. } => "checkpoints",
            DataWrite::Stage { first: true, .. } => "first chunks",
            DataWrite::Stage { .. } => "later chunks",
            DataWrite::Install(_) if had_data => "copies over older data",
            DataWrite::Install(_) => "copies to new replicas",
            DataWrite::Unstage => "copies thrown away",
        });
    }
}
