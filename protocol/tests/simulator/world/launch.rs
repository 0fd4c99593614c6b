//! How a host's program starts (founding, joining or resuming), pauses and ends.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use ringkv_protocol::base::limits::{
    DEFAULT_TIMEOUT, KEEP_ALIVE_EVERY, MAX_RETRY_PAUSE, SILENT_AFTER,
};
use ringkv_protocol::controller::{self, Call, Controller, Done};
use ringkv_protocol::format::{Admin, Applicant, Contact, RingMap};
use ringkv_protocol::launch::founding_writes;
use ringkv_protocol::node::{self, Ending, Node};
use ringkv_protocol::{Error, RingId};

use super::clock::{Alarm, Clock};
use super::disk::Disk;
use super::host::{Identity, Post, Run};
use super::{Event, HostId, Sabotage, Token, World, secs};

impl World {
    /// A node with an empty folder founds a ring if it has no seeds, and joins theirs otherwise.
    pub fn start(&mut self, host: HostId, seeds: &[HostId]) {
        assert!(!self.hosts[host].is_running());
        self.note(host, || "starts".into());
        let mut seeds: Vec<_> =
            seeds.iter().filter_map(|&seed| self.hosts[seed].address.clone()).collect();
        seeds.extend(self.hosts[host].identity.rejoin_through.iter().cloned());
        // The rates stay within the 25% that leases allow for.
        let rate = if self.uneven { self.rng.u64(900..=1120) } else { 1000 };
        let clock = Clock::new(secs(self.rng.u64(1..1000)), self.now, rate);
        let (id, first_call) = (self.next_serial(), self.rng.u64(..) >> 1);
        let here = &mut self.hosts[host];
        (here.clock, here.ending) = (clock, None);
        if here.identity.ring.is_none() {
            here.disk = Disk::default();
            if seeds.is_empty() {
                self.found(host);
            }
        }
        let (here, mut effects) = (&mut self.hosts[host], Vec::new());
        let mut cx = controller::Context { now: clock.read(self.now).mono, effects: &mut effects };
        let (map, is_node) = (here.disk.map.clone(), here.address.is_some());
        here.run = Some(Run {
            id,
            seeds: seeds.clone(),
            controller: Controller::new(&mut cx, here.peer(), is_node, seeds, map, first_call),
            controller_alarm: Alarm::default(),
            node: None,
            node_alarm: Alarm::default(),
            ready: false,
            view: None,
            post: Post::default(),
            dialler: Default::default(),
            redial_at: self.now,
            dialled: Default::default(),
            paused_since: None,
            held: Vec::new(),
        });
        self.carry_out_for_controller(host, effects);
        self.schedule(host, KEEP_ALIVE_EVERY, Event::KeepAlive);
        self.schedule(host, Duration::ZERO, Event::Connect);
    }

    /// As on SIGTERM.
    pub fn stop(&mut self, host: HostId) {
        self.note(host, || "is told to stop".into());
        match self.hosts[host].running().node {
            Some(_) => self.schedule(host, Duration::ZERO, Event::Node(node::Input::Stop)),
            None => self.kill(host),
        }
    }

    /// Unsynced writes are lost, and the peers see the sockets close.
    pub fn kill(&mut self, host: HostId) {
        self.note(host, || "is killed".into());
        self.end_run(host, true, true);
    }

    /// Like a kill, but the peers hear nothing.
    pub fn cut_power(&mut self, host: HostId) {
        self.note(host, || "loses power".into());
        self.end_run(host, true, false);
    }

    /// Empties the folder of a host that is not running.
    pub fn wipe(&mut self, host: HostId) {
        assert!(!self.hosts[host].is_running());
        self.note(host, || "is wiped".into());
        self.hosts[host].identity = Identity::fresh(&mut self.rng);
        self.hosts[host].disk = Disk::default();
    }

    pub fn pause(&mut self, host: HostId) {
        self.note(host, || "is paused".into());
        self.hosts[host].running().paused_since.get_or_insert(self.now);
    }

    /// Mailboxes come first. Then timers, sockets and the disk are served in any order.
    pub fn resume(&mut self, host: HostId) {
        let Some(run) = &mut self.hosts[host].run else { return };
        let Some(since) = run.paused_since.take() else { return };
        let held = take(&mut run.held);
        self.note(host, || "resumes".into());
        if self.sabotage == Some(Sabotage::ReadWithoutLease) {
            self.hosts[host].clock.skip(since, self.now);
        }
        // Below the network's least delay, so that nothing sent later overtakes them.
        let [sockets, timers, disk] = [(); 3].map(|()| self.micros(1..50));
        for event in held {
            let delay = match event {
                Event::Node(_) | Event::Controller(_) | Event::Turn { .. } => Duration::ZERO,
                Event::Arrive { .. } | Event::Closed { .. } | Event::Dialled(_) => sockets,
                Event::Synced(_) => disk,
                _ => timers,
            };
            self.schedule(host, delay, event);
        }
    }

    fn applicant(&self, host: HostId) -> Applicant {
        let here = &self.hosts[host];
        let (start, address) = (here.identity.starts + 1, here.address.clone());
        Applicant {
            node: here.peer(),
            name: here.name.clone(),
            id: here.id,
            capacity: here.capacity,
            contact: Contact { start, address, redis_cluster: None },
            stated: self.stated,
        }
    }

    fn found(&mut self, host: HostId) {
        let map = RingMap::found(RingId(self.rng.u64(1..)), &self.applicant(host));
        let map = Arc::new(map.expect("the settings are valid"));
        self.invariants.on_founded(&map);
        let here = &mut self.hosts[host];
        for (replica, write) in founding_writes(&map) {
            here.disk.data.entry(replica).or_default().write(write);
        }
        (here.identity.ring, here.disk.map) = (Some(map.ring), Some(map));
    }

    fn call_for_launch(&mut self, host: HostId, token: Token, call: Call, timeout: Duration) {
        let input = controller::Input::Call(token, call, timeout);
        self.schedule(host, Duration::ZERO, Event::Controller(input));
    }

    pub(super) fn connect(&mut self, host: HostId) {
        let resumes = self.hosts[host].identity.ring.is_some();
        let timeout = if resumes { SILENT_AFTER } else { DEFAULT_TIMEOUT };
        self.call_for_launch(host, Token::Connected, Call::Connect, timeout);
    }

    pub(super) fn on_connected(&mut self, host: HostId, result: Result<Done, Error>) {
        let here = &mut self.hosts[host];
        match (result, here.disk.map.clone()) {
            (Err(refusal @ Error::Refused(_)), _) => self.finish(host, Err(refusal)),
            (_, Some(map)) => {
                here.disk.sweep(&map, here.identity.peer);
                self.run_node(host, map);
            }
            (Ok(_), None) if here.address.is_none() => here.running().ready = true,
            (Ok(known), None) => {
                let epoch = known.into_map().unwrap().epoch;
                let join = Call::Admin(Admin::Join(Box::new(self.applicant(host)), epoch));
                self.call_for_launch(host, Token::Admitted, join, DEFAULT_TIMEOUT);
            }
            (Err(_), None) => self.schedule(host, MAX_RETRY_PAUSE, Event::Connect),
        }
    }

    pub(super) fn on_admitted(&mut self, host: HostId, result: Result<Done, Error>) {
        match result.and_then(Done::into_map) {
            Ok(map) => {
                self.hosts[host].disk.map = Some(map.clone());
                self.run_node(host, map);
            }
            Err(
                Error::Unreachable(_) | Error::Unavailable { .. } | Error::Unknown(_) | Error::Busy,
            ) => self.schedule(host, MAX_RETRY_PAUSE, Event::Connect),
            Err(refusal) => self.finish(host, Err(refusal)),
        }
    }

    fn run_node(&mut self, host: HostId, map: Arc<RingMap>) {
        let Applicant { node: me, contact, .. } = self.applicant(host);
        let (here, mut effects) = (&mut self.hosts[host], Vec::new());
        let (starts, ring) = (contact.start, Some(map.ring));
        here.identity = Identity { peer: me, starts, ring, rejoin_through: Vec::new() };
        let (now, run) = (here.clock.read(self.now).mono, here.running());
        let mut cx = node::Context { now, surroundings: &run.post, effects: &mut effects };
        run.node = Some(Node::new(&mut cx, me, contact, map));
        self.carry_out_for_node(host, effects);
    }

    pub(super) fn finish(&mut self, host: HostId, ending: Result<Ending, Error>) {
        self.note(host, || format!("ends: {ending:?}"));
        self.hosts[host].groups().into_iter().for_each(|group| self.stop_replica(host, group));
        let (now, mut effects) = (self.hosts[host].clock.read(self.now).mono, Vec::new());
        let run = self.hosts[host].running();
        run.controller.abandon(&mut controller::Context { now, effects: &mut effects });
        let directory = run.node.as_ref().map(|node| node.directory().clone());
        for effect in effects {
            if let controller::Effect::Complete(Token::Call(call), result) = effect {
                self.end_call(call, result);
            }
        }
        self.end_run(host, false, true);
        if let (Ok(how @ (Ending::Left | Ending::Evicted)), Some(directory)) = (&ending, directory)
        {
            self.invariants.on_gone(self.hosts[host].peer());
            let here = &mut self.hosts[host];
            (here.identity, here.disk) = (Identity::fresh(&mut self.rng), Disk::default());
            if *how == Ending::Evicted {
                self.trace.count("nodes told of their eviction");
                let members = directory.map.members.keys();
                here.identity.rejoin_through =
                    members.filter_map(|&node| directory.address(node)).cloned().collect();
            } else {
                self.trace.count("nodes that left");
            }
        }
        self.hosts[host].ending = Some(ending);
    }

    fn end_run(&mut self, host: HostId, crashed: bool, closes_sockets: bool) {
        let Some(run) = self.hosts[host].run.take() else { return };
        if closes_sockets {
            run.post.links.into_values().for_each(|link| self.hang_up(host, link));
        }
        self.close_disk(host, crashed);
        for call in 0..self.calls.len() {
            if self.calls[call].host == host && self.calls[call].end.is_none() {
                self.end_call(call, Err(Error::Unknown("the caller died".into())));
            }
        }
    }
}
