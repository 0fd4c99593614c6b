//! Takes each message to its machine, and carries out what nodes and controllers ask for.

use std::time::Duration;

use ringkv_protocol::base::memory::Use;
use ringkv_protocol::controller::{self, Done};
use ringkv_protocol::format::{Meeting, Message};
use ringkv_protocol::group::replica;
use ringkv_protocol::launch::Outcome;
use ringkv_protocol::link::Recipient;
use ringkv_protocol::{Error, PeerId, node};

use super::disk::Job;
use super::{CallId, Event, Host, HostId, Lane, Sabotage, Token, World};

impl World {
    pub(super) fn send(&mut self, host: HostId, to: PeerId, message: Message) {
        self.note_message(host, to, &message);
        if let Message::Committed { map, .. } = &message {
            self.invariants.on_map(map);
            for member in map.members.keys().filter_map(|&node| self.host_of(node)) {
                let Host { name, program, .. } = &self.hosts[member];
                assert!(program.version >= map.version, "the ring has risen above {name}");
            }
        }
        let me = self.hosts[host].peer();
        if let Message::Meeting(Meeting::Claim { number, .. }) = message
            && self.sabotage == Some(Sabotage::GrantUnasked)
        {
            self.deliver(host, to, Message::Meeting(Meeting::Granted { number }));
        } else if to == me {
            self.deliver(host, me, message);
        } else if let Some(unsent) = self.transmit(host, to, message) {
            self.bounce(host, me, to, unsent);
        }
    }

    pub(super) fn bounce(&mut self, host: HostId, from: PeerId, to: PeerId, message: Message) {
        if let Some((instead, message)) = message.bounce(from, self.hosts[host].peer(), to) {
            self.send(host, instead, message);
        }
    }

    pub(super) fn deliver(&mut self, host: HostId, from: PeerId, mut message: Message) {
        let me = self.hosts[host].peer();
        self.tamper_with_events(&mut message);
        let for_node = |message| Event::Node(node::Input::Message(from, message));
        let for_controller = |message| Event::Controller(controller::Input::Message(from, message));
        match message.recipient(me) {
            Recipient::Replica(group) => {
                if matches!(message, Message::Shipment(..)) {
                    self.trace.count("shipments");
                }
                self.tamper_with_watches(host, group, &mut message);
                let input = replica::Input::Message(from, message);
                if let Some(replica::Input::Message(_, it)) = self.tell_replica(host, group, input)
                {
                    self.bounce(host, from, me, it);
                }
            }
            Recipient::Node => self.schedule(host, Duration::ZERO, for_node(message)),
            Recipient::Controller => self.schedule(host, Duration::ZERO, for_controller(message)),
            Recipient::NodeAndController => {
                if self.hosts[host].running().node.is_some() {
                    self.schedule(host, Duration::ZERO, for_node(message.clone()));
                }
                self.schedule(host, Duration::ZERO, for_controller(message));
            }
            Recipient::Peer(to) => self.send(host, to, message),
            Recipient::Listener => {
                let Message::Bulletin { call, .. } = message else {
                    panic!("a listener got {message:?}")
                };
                self.send(host, from, Message::Heard { call, outcomes: Vec::new() });
            }
            Recipient::Peeks => panic!("only a Redis port peeks"),
        }
    }

    pub(super) fn drive_node(&mut self, host: HostId, input: node::Input) {
        let now = self.hosts[host].clock.read(self.now).mono;
        let stalls = self.hosts[host].disk.stalls(self.now);
        let (run, mut effects) = (self.hosts[host].running(), Vec::new());
        let buffers_are_full = !run.memory.has_room(Use::Buffers);
        run.post.stalls = node::Stalls { buffers_are_full, ..stalls };
        let Some(node) = &mut run.node else { return };
        let mut cx = node::Context { now, surroundings: &run.post, effects: &mut effects };
        node.handle(&mut cx, input);
        self.carry_out_for_node(host, effects);
    }

    pub(super) fn carry_out_for_node(&mut self, host: HostId, effects: Vec<node::Effect>) {
        for effect in effects {
            match effect {
                node::Effect::Send(to, message) => self.send(host, to, message),
                node::Effect::HangUp(peer) => {
                    self.trace.count("idle links closed");
                    self.close_link(host, peer);
                }
                node::Effect::Publish(view) => {
                    if let Some(old) = self.hosts[host].view() {
                        self.invariants.on_view(old, &view);
                    }
                    self.hosts[host].running().view = Some(self.as_shown_to_replicas(view));
                }
                node::Effect::SaveMap(map) => self.queue_job(host, Lane::Data, Job::SaveMap(map)),
                node::Effect::ProbeDisk => {
                    self.trace.count("sick disks probed");
                    self.queue_job(host, Lane::Log, Job::Probe);
                    self.queue_job(host, Lane::Data, Job::Probe);
                }
                node::Effect::Start(group, replica) => self.start_replica(host, group, replica),
                node::Effect::Stop(group) => self.stop_replica(host, group),
                node::Effect::Kill(group) => self.kill_replica(host, group),
                node::Effect::Delete(replica) => self.delete_replica(host, replica),
                node::Effect::Tell(group, input) => drop(self.tell_replica(host, group, input)),
                node::Effect::Ready => {
                    self.note(host, || "is ready".into());
                    self.hosts[host].running().ready = true;
                }
                node::Effect::Finish(ending) => return self.finish(host, ending),
            }
        }
        let run = self.hosts[host].running();
        if let Some(at) = run.node_alarm.ring_by(run.node.as_ref().map(node::Node::wake_at)) {
            self.set_timer(host, at, Event::NodeTimer(at));
        }
    }

    pub(super) fn drive_controller(&mut self, host: HostId, input: controller::Input<Token>) {
        let (now, mut effects) = (self.hosts[host].clock.read(self.now), Vec::new());
        let mut cx = controller::Context { now: now.mono, wall: now.wall, effects: &mut effects };
        self.hosts[host].running().controller.handle(&mut cx, input);
        self.carry_out_for_controller(host, effects);
    }

    pub(super) fn carry_out_for_controller(
        &mut self,
        host: HostId,
        effects: Vec<controller::Effect<Token>>,
    ) {
        for effect in effects {
            match effect {
                _ if !self.hosts[host].is_running() => {}
                controller::Effect::Send(to, mut message) => {
                    self.note_repeat(&mut message);
                    self.send(host, to, message);
                }
                controller::Effect::Reach(addresses) => self.reach(host, addresses),
                controller::Effect::Complete(token, result) => match token {
                    Token::Call(call) => self.end_call(call, result),
                    Token::Start => self.go_on_starting(host, Outcome::Answered(result)),
                },
            }
        }
        let Some(run) = &mut self.hosts[host].run else { return };
        if let Some(at) = run.controller_alarm.ring_by(run.controller.wake_at()) {
            self.set_timer(host, at, Event::ControllerTimer(at));
        }
    }

    pub(super) fn end_call(&mut self, call: CallId, result: Result<Done, Error>) {
        let record = &mut self.calls[call];
        assert!(record.end.is_none(), "a call was answered twice");
        (record.end, record.result) = (Some(self.now), Some(result));
        self.calls_ended += 1;
    }
}
