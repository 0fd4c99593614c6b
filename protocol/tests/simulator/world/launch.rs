//! How a host's program starts, pauses and ends.

use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, KEEP_ALIVE_EVERY, MAX_RETRY_PAUSE};
use ringkv_protocol::controller::{self, Call, Controller};
use ringkv_protocol::format::{Applicant, Contact, Identity, RingMap};
use ringkv_protocol::launch::{Launch, Outcome, Setup, Step};
use ringkv_protocol::node::{self, Ending, Node};
use ringkv_protocol::{Error, PeerId, RingId};

use super::clock::{Alarm, Clock};
use super::disk::{Disk, Job};
use super::host::{Post, Run};
use super::{Event, HostId, Lane, Sabotage, Token, World, secs};

impl World {
    /// A node with an empty folder founds a ring if it has no seeds, and joins theirs otherwise.
    pub fn start(&mut self, host: HostId, seeds: &[HostId]) {
        self.start_with(host, self.addresses_of(seeds));
    }

    pub(super) fn addresses_of(&self, hosts: &[HostId]) -> Vec<String> {
        hosts.iter().filter_map(|&host| self.hosts[host].address.clone()).collect()
    }

    pub fn start_with(&mut self, host: HostId, seeds: Vec<String>) {
        assert!(!self.hosts[host].is_running());
        self.note(host, || "starts".into());
        // The rates stay within the 25% that leases allow for.
        let rate = if self.uneven { self.rng.u64(900..=1120) } else { 1000 };
        let mut clock = Clock::new(secs(self.rng.u64(1..1000)), self.now, rate);
        let here = &mut self.hosts[host];
        clock.wall_error = here.clock.wall_error;
        (here.clock, here.ending) = (clock, None);
        if here.address.is_none() {
            self.start_controller(host, seeds, None);
            return self.connect_client(host);
        }
        let contact = Contact { start: 0, address: here.address.clone(), redis_cluster: None };
        let (name, id, capacity) = (here.name.clone(), here.id, here.capacity);
        let setup = Setup {
            applicant: Applicant {
                node: PeerId(0),
                name,
                id,
                capacity,
                contact,
                stated: self.stated,
            },
            version: here.program.version,
            seeds: Some(seeds),
            bootstrap: self.bootstrap,
            folder: here.name.clone(),
            new_ring: RingId(self.rng.u64(1..)),
        };
        match Launch::new(setup, here.identity.clone()) {
            Ok(launch) => self.follow(host, launch, Outcome::Done),
            Err(refusal) => here.ending = Some(Err(refusal)),
        }
    }

    fn start_controller(&mut self, host: HostId, seeds: Vec<String>, map: Option<Arc<RingMap>>) {
        let (id, first_call) = (self.next_serial(), self.rng.u64(..) >> 1);
        let (here, mut effects) = (&mut self.hosts[host], Vec::new());
        let (now, is_node) = (here.clock.read(self.now), here.address.is_some());
        let mut cx = controller::Context { now: now.mono, wall: now.wall, effects: &mut effects };
        here.run = Some(Run {
            id,
            seeds: seeds.clone(),
            controller: Controller::new(&mut cx, here.peer(), is_node, seeds, map, first_call),
            controller_alarm: Alarm::default(),
            launch: None,
            node: None,
            node_alarm: Alarm::default(),
            ready: false,
            view: None,
            post: Post::default(),
            memory: Default::default(),
            other_work: Vec::new(),
            pace: Default::default(),
            dialler: Default::default(),
            redial_at: self.now,
            dialled: Default::default(),
            paused_since: None,
            held: Vec::new(),
        });
        self.carry_out_for_controller(host, effects);
        self.schedule(host, KEEP_ALIVE_EVERY, Event::KeepAlive);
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
        self.hosts[host].identity =
            Identity::fresh(PeerId(self.rng.u64(..)), self.hosts[host].name.clone());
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

    fn connect_client(&mut self, host: HostId) {
        self.call_for_start(host, Call::Connect, DEFAULT_TIMEOUT);
    }

    fn call_for_start(&mut self, host: HostId, call: Call, timeout: Duration) {
        let input = controller::Input::Call(Token::Start, call, timeout);
        self.schedule(host, Duration::ZERO, Event::Controller(input));
    }

    /// For when a call or a pause of the start is over.
    pub(super) fn go_on_starting(&mut self, host: HostId, outcome: Outcome) {
        match (self.hosts[host].running().launch.take(), outcome) {
            (Some(launch), outcome) => self.follow(host, launch, outcome),
            (None, Outcome::Answered(Ok(_))) => self.hosts[host].running().ready = true,
            (None, Outcome::Answered(Err(it @ Error::Refused(_)))) => self.finish(host, Err(it)),
            (None, Outcome::Answered(_)) => self.schedule(host, MAX_RETRY_PAUSE, Event::Paused),
            (None, _) => self.connect_client(host),
        }
    }

    fn follow(&mut self, host: HostId, mut launch: Launch, mut outcome: Outcome) {
        loop {
            let here = &mut self.hosts[host];
            if here.steps_to_live.take_if(|steps| *steps == 0).is_some() {
                self.trace.count("kills during a start");
                return self.kill(host);
            }
            here.steps_to_live = here.steps_to_live.map(|steps| steps - 1);
            match launch.next(replace(&mut outcome, Outcome::Done)) {
                Ok(Step::SaveIdentity(identity)) => {
                    let is_new = identity.ring != here.identity.ring;
                    here.identity = identity;
                    if let Some(map) = here.disk.map.as_ref().filter(|it| is_new && it.epoch == 1) {
                        self.invariants.on_founded(map);
                    }
                }
                Ok(Step::CreateStores { writes, map }) => {
                    here.disk = Disk::default();
                    here.disk.write_at_once(writes);
                    here.disk.map = Some(map);
                }
                Ok(Step::OpenStores) => {
                    let replicas = here.disk.logs.keys().chain(here.disk.data.keys()).copied();
                    outcome = Outcome::Opened {
                        map: here.disk.map.clone(),
                        replicas: replicas.collect(),
                    };
                }
                Ok(Step::Delete(replicas)) => {
                    for replica in replicas {
                        self.trace.count("leftovers swept");
                        self.queue_job(host, Lane::Data, Job::DeleteData(replica));
                    }
                }
                Ok(Step::StartController { seeds, map }) => self.start_controller(host, seeds, map),
                Ok(Step::StopController) => self.end_run(host, false, true),
                Ok(Step::Call(call, timeout)) => break self.call_for_start(host, call, timeout),
                Ok(Step::Pause(pause)) => break self.schedule(host, pause, Event::Paused),
                Ok(Step::RunNode { contact, map }) => return self.run_node(host, contact, map),
                Err(refusal) if here.is_running() => return self.finish(host, Err(refusal)),
                Err(refusal) => return here.ending = Some(Err(refusal)),
            }
        }
        self.hosts[host].running().launch = Some(launch);
    }

    fn run_node(&mut self, host: HostId, contact: Contact, map: Arc<RingMap>) {
        let (here, mut effects) = (&mut self.hosts[host], Vec::new());
        here.steps_to_live = None;
        let (me, program) = (here.peer(), here.program.clone());
        let (now, run) = (here.clock.read(self.now).mono, here.running());
        let mut cx = node::Context { now, surroundings: &run.post, effects: &mut effects };
        run.node = Some(Node::new(&mut cx, me, program, contact, map));
        self.carry_out_for_node(host, effects);
    }

    pub(super) fn finish(&mut self, host: HostId, ending: Result<Ending, Error>) {
        self.note(host, || format!("ends: {ending:?}"));
        self.hosts[host].groups().into_iter().for_each(|group| self.drain_replica(host, group));
        let (now, mut effects) = (self.hosts[host].clock.read(self.now), Vec::new());
        let run = self.hosts[host].running();
        run.controller.abandon(&mut controller::Context {
            now: now.mono,
            wall: now.wall,
            effects: &mut effects,
        });
        let directory = run.node.as_ref().map(|node| node.directory().clone());
        for effect in effects {
            if let controller::Effect::Complete(Token::Call(call), result) = effect {
                self.end_call(call, result);
            }
        }
        self.end_run(host, false, true);
        let (here, next) = (&mut self.hosts[host], PeerId(self.rng.u64(..)));
        if let (Ok(how), Some(directory)) = (&ending, directory)
            && let Some(identity) = here.identity.after(*how, &directory, next)
        {
            self.invariants.on_gone(here.peer());
            (here.identity, here.disk) = (identity, Disk::default());
            self.trace.count(if *how == Ending::Evicted {
                "nodes told of their eviction"
            } else {
                "nodes that left"
            });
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
