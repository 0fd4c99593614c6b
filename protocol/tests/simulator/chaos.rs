//! One seed's run: a random ring under load and random faults, then healed and checked.

use std::time::Duration;

use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, MAP_REPLICAS};
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Program};
use ringkv_protocol::node::Ending;
use ringkv_protocol::{Partition, Placement, State};

use crate::workload::{
    self, Counters, Questions, Queues, Registers, Transactions, Watchers, Workload, any_caller,
};
use crate::world::{HostId, Lane, Sabotage, Weather, World, ms, secs};

const MOST_NODES: usize = MAP_REPLICAS + 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Crash,
    CrashAll,
    Stop,
    Pause,
    Partition,
    OneWayCut,
    BreakLink,
    BadWeather,
    SlowDisk,
    HungDisk,
    FullMemory,
    ClockJump,
    RestartReplica,
    Join,
    Resize,
    Leave,
    Evict,
    Wipe,
    Upgrade,
}

enum Repair {
    Restart(HostId),
    Upgrade(HostId),
    Resume(HostId),
    Heal,
    Calm,
    FastDisk(HostId),
    FreeDisk(HostId, Lane),
    FreeMemory(HostId),
}

struct Nemesis {
    /// Each run has only some kinds, so that no kind always hides another's bugs.
    faults: Vec<Fault>,
    repairs: Vec<(Duration, Repair)>,
}

fn workloads(world: &mut World) -> Vec<Box<dyn Workload>> {
    let mut workloads = writers_and_readers(world);
    if world.chance(0.5) {
        // One that is alone counts the keys.
        let pace = (workloads.len() > 1).then(|| ms(world.rng.u64(20..80)));
        workloads.push(Box::new(Watchers::new(world, pace)));
    }
    workloads
}

fn writers_and_readers(world: &mut World) -> Vec<Box<dyn Workload>> {
    let mut registers = Registers::new(world.rng.usize(2..12), ms(world.rng.u64(15..80)));
    registers.impatient = true;
    if world.chance(0.1) {
        // The largest outgrow a replica's share at one stroke.
        registers.padding = world.rng.choice([400_000, 2_000_000, 6_000_000]).unwrap();
        world.has_large_values = true;
    }
    if !world.has_large_values && world.chance(0.25) {
        let padding = world.rng.choice([1, 700, 700, 40_000]).unwrap();
        let queues = Queues::new(world.rng.usize(1..7), ms(world.rng.u64(8..50)), padding);
        return vec![Box::new(queues), Box::new(registers)];
    }
    if world.chance(0.5) {
        let mut transactions = Transactions::new(world.rng.usize(2..9), ms(world.rng.u64(15..80)));
        transactions.impatient = true;
        let mut questions = Questions::new(1, ms(world.rng.u64(60..200)));
        questions.others = 0..=u64::MAX;
        let other: Box<dyn Workload> = if world.has_large_values || world.rng.bool() {
            Box::new(registers)
        } else {
            Box::new(questions)
        };
        return vec![Box::new(transactions), other];
    }
    if world.chance(0.6) {
        let mut counters = Counters::new(world.rng.usize(1..6), ms(world.rng.u64(20..80)));
        counters.impatient = true;
        return vec![Box::new(registers), Box::new(counters)];
    }
    let mut questions = Questions::new(world.rng.usize(1..4), ms(world.rng.u64(30..120)));
    if world.chance(0.2) {
        questions.add_ballast(world);
    }
    // Counts and edge keys are checked sharply only where there are no other keys.
    if world.rng.bool() {
        return vec![Box::new(questions)];
    }
    questions.others = 0..=u64::MAX;
    vec![Box::new(registers), Box::new(questions)]
}

pub fn run(seed: u64, sabotage: Option<Sabotage>) -> World {
    let mut world = random_ring(seed, sabotage);
    let mut workloads = workloads(&mut world);
    let mut workloads: Vec<&mut dyn Workload> =
        workloads.iter_mut().map(|it| &mut **it as _).collect();
    let mut nemesis = Nemesis::new(&mut world);
    let (end, longest_gap) = (world.now + secs(world.rng.u64(6..18)), world.rng.u64(300..2000));
    while world.now < end {
        // Some faults follow each other closely, to hit what the one before has set off.
        let gap = if world.chance(0.3) {
            world.micros(0..30_000)
        } else {
            ms(world.rng.u64(..longest_gap))
        };
        let next_at = world.now + gap;
        while world.now < next_at {
            let until = nemesis.repairs.iter().map(|&(at, _)| at).fold(next_at, Duration::min);
            let span = until.saturating_sub(world.now);
            workload::run(&mut world, &mut workloads, span);
            let now = world.now;
            nemesis.repair(&mut world, now);
        }
        nemesis.strike(&mut world);
    }
    nemesis.repair(&mut world, Duration::MAX);
    let deadline = world.now + secs(60);
    while let Some(why) = world.why_moving() {
        assert!(world.now < deadline, "no progress under load: {why}\n{}", world.report());
        restart_stopped(&mut world);
        workload::run(&mut world, &mut workloads, ms(50));
    }
    // What is delayed may yet start a move.
    let stragglers = world.now + DEFAULT_TIMEOUT;
    while world.now < stragglers {
        restart_stopped(&mut world);
        world.run_for(ms(500));
    }
    world.settle_while(|world| {
        restart_stopped(world);
        // A node that leaves waits for the ranges that are being read from it.
        workloads.iter_mut().for_each(|workload| workload.act(world, false));
    });
    workload::finish(&mut world, &mut workloads);
    world.check_rest();
    let caller = any_caller(&mut world).expect("some host runs");
    let status = world.call(caller, Call::Status).and_then(|done| done.into_status());
    assert!(status.as_ref().is_ok_and(|it| it.settled), "a ring at rest reports {status:?}");
    world
}

fn random_ring(seed: u64, sabotage: Option<Sabotage>) -> World {
    let mut world = World::new(seed, StatedSettings::default());
    let rng = &mut world.rng;
    let m = rng.choice([0, 1, 2, 2, 2, 2, 2, 3, 3, 3]).unwrap();
    world.stated = StatedSettings {
        m: Some(m),
        replicas: rng.choice([1, 2, 3, 3, 3, 3, 3, 5]),
        partition: rng.choice([
            Partition::Hash,
            Partition::Sum,
            Partition::Ordered,
            Partition::Ordered,
        ]),
        storage_factor: rng.choice([1, 1, 2, 3]),
        placement: rng.choice([Placement::Balanced, Placement::Cone]),
    };
    if rng.bool() {
        world.evict_after = ms(rng.u64(1000..5000));
    }
    let nodes = rng.choice([1, 2, 3, 3, 3, 4, 4, 5, 8]).unwrap().min(1 << m);
    if world.chance(0.3) {
        world.program = Program::first();
    }
    world.uneven = true;
    world.grow(nodes);
    world.client();
    world.sabotage = sabotage;
    world
}

/// As a service manager would, for all but the nodes that left or were turned away.
fn restart_stopped(world: &mut World) {
    for host in 0..world.hosts.len() {
        let it = &world.hosts[host];
        let takes_part = it.view().is_some() && world.map().members.contains_key(&it.peer());
        if !takes_part && world.is_stranded(host) {
            world.kill(host);
            world.restart(host);
        }
    }
    for host in world.nodes() {
        let it = &world.hosts[host];
        let dismissed = matches!(it.ending, Some(Ok(Ending::Left) | Err(_)));
        if !it.is_running() && (!dismissed || world.map().members.contains_key(&it.peer())) {
            world.restart(host);
        }
    }
    // Only an operator can tell that a member's folder is lost for good.
    let mut members = world.map().members.iter();
    let lost =
        members.find(|(node, it)| it.state != State::Leaving && world.host_of(**node).is_none());
    if let Some(lost) = lost.map(|(&node, _)| node).filter(|_| world.chance(0.1)) {
        administer(world, Admin::Evict(lost));
    }
}

fn administer(world: &mut World, admin: Admin) {
    if let Some(caller) = any_caller(world) {
        world.begin(caller, Call::Admin(admin), secs(2));
    }
}

impl Nemesis {
    fn new(world: &mut World) -> Self {
        use Fault::*;
        let mut faults = vec![
            Crash,
            Crash,
            CrashAll,
            Stop,
            Pause,
            Pause,
            Partition,
            Partition,
            OneWayCut,
            BreakLink,
            BadWeather,
            SlowDisk,
            HungDisk,
            FullMemory,
            ClockJump,
            RestartReplica,
            Join,
            Join,
            Resize,
        ];
        // A ring that shrinks around a lost folder may lose its majority for good.
        faults.extend(if world.chance(0.2) { &[Wipe, Wipe][..] } else { &[Leave, Leave, Evict] });
        faults.retain(|_| world.chance(0.6));
        if world.program != Program::this() {
            faults.extend([Upgrade; 4]);
        }
        Self { faults, repairs: Vec::new() }
    }

    fn strike(&mut self, world: &mut World) {
        let running: Vec<_> =
            world.nodes().into_iter().filter(|&it| world.hosts[it].is_running()).collect();
        let Some(&fault) = world.rng.choice(&self.faults) else { return };
        // Only those can outgrow a replica's share, and so feel it.
        let fault =
            if world.has_large_values && world.chance(0.25) { Fault::FullMemory } else { fault };
        let Some(&host) = world.rng.choice(&running) else { return };
        let other = world.rng.usize(..world.hosts.len());
        let longest = world.rng.choice([100, 1500, 3000, 7000]).unwrap();
        let until = world.now + ms(world.rng.u64(..longest));
        let mut repair = |repair| self.repairs.push((until, repair));
        world.note(host, || format!("meets {fault:?} until {until:?}"));
        match fault {
            Fault::Crash | Fault::CrashAll => {
                for victim in running.into_iter().filter(|&it| it == host || fault != Fault::Crash)
                {
                    if world.rng.bool() {
                        world.kill(victim)
                    } else {
                        world.cut_power(victim)
                    }
                    repair(Repair::Restart(victim));
                }
            }
            Fault::Stop => {
                world.stop(host);
                repair(Repair::Restart(host));
            }
            Fault::Pause => {
                let host = if world.hosts[other].is_running() { other } else { host };
                world.pause(host);
                repair(Repair::Resume(host));
            }
            Fault::Partition => {
                world.network.cuts_hold = world.rng.bool();
                world.isolate(&[host, other][..world.rng.clone().usize(1..=2)]);
                repair(Repair::Heal);
            }
            Fault::OneWayCut => {
                let outwards = world.rng.bool();
                for other in 0..world.hosts.len() {
                    if other != host && world.chance(0.7) {
                        world.network.cuts.insert(if outwards {
                            (host, other)
                        } else {
                            (other, host)
                        });
                    }
                }
                repair(Repair::Heal);
            }
            Fault::BreakLink => world.break_link(host, other),
            Fault::BadWeather => {
                let [loss, repeat, delay] = [0.3, 0.3, 0.6].map(|most| most * world.rng.f64());
                let longest_delay = ms(world.rng.choice([10, 300, 3000]).unwrap());
                world.network.weather = Weather { loss, repeat, delay, longest_delay };
                self.repairs.push((until + secs(2), Repair::Calm));
            }
            Fault::SlowDisk => {
                let slowness = [(); 2].map(|()| ms(world.rng.choice([0, 50, 500, 2000]).unwrap()));
                let is_everywhere = world.chance(0.2);
                for host in running.into_iter().filter(|&it| it == host || is_everywhere) {
                    world.hosts[host].disk.slowness = slowness;
                    self.repairs.push((until + secs(2), Repair::FastDisk(host)));
                }
            }
            Fault::HungDisk => {
                let lane = world.rng.choice([Lane::Log, Lane::Data]).unwrap();
                world.stall_disk(host, lane, true);
                let longer = secs(if lane == Lane::Data { world.rng.u64(..12) } else { 0 });
                self.repairs.push((until + longer, Repair::FreeDisk(host, lane)));
            }
            Fault::FullMemory => {
                let uses: Vec<_> = Use::ALL.into_iter().filter(|_| world.rng.bool()).collect();
                world.fill_memory(host, &uses);
                // Large values take seconds to outgrow a follower's share.
                let longer = secs(if world.has_large_values { world.rng.u64(..6) } else { 0 });
                self.repairs.push((until + longer, Repair::FreeMemory(host)));
            }
            Fault::ClockJump => world.hosts[host].clock.wall_error = world.rng.i64(-3000..3000),
            Fault::RestartReplica => {
                if let Some(group) = world.rng.choice(world.hosts[host].groups()) {
                    world.restart_replica(host, group);
                }
            }
            Fault::Join if running.len() < MOST_NODES => {
                let joiner = world.add_node();
                if world.rng.bool() {
                    world.hosts[joiner].program = Program::this();
                }
                self.start(world, joiner);
            }
            Fault::Upgrade => {
                let is_old = |it: &HostId| world.hosts[*it].program != Program::this();
                if let Some(old) = running.into_iter().find(is_old) {
                    if world.rng.bool() {
                        world.stop(old)
                    } else {
                        world.kill(old)
                    }
                    repair(Repair::Upgrade(old));
                }
            }
            Fault::Resize => {
                let capacity = world.rng.choice([0.1, 1.0, 2.0, 9.0]).unwrap();
                administer(world, world.resize(host, capacity));
            }
            Fault::Leave => administer(world, Admin::Leave(world.hosts[host].peer())),
            Fault::Evict => {
                let down = |it: &HostId| !running.contains(it) || world.hosts[*it].is_paused();
                let victim = world.nodes().into_iter().find(down).unwrap_or(host);
                administer(world, Admin::Evict(world.hosts[victim].peer()));
            }
            Fault::Wipe if can_spare_a_folder(world) => {
                world.kill(host);
                world.wipe(host);
                world.trace.count("folders wiped");
                repair(Repair::Restart(host));
            }
            Fault::Join | Fault::Wipe => {}
        }
    }

    /// Some starts are killed part of the way through, and made again.
    fn start(&mut self, world: &mut World, host: HostId) {
        if world.chance(0.15) {
            world.hosts[host].steps_to_live = Some(world.rng.usize(..7));
            self.repairs.push((world.now + ms(world.rng.u64(..1500)), Repair::Restart(host)));
        }
        world.restart(host);
    }

    fn repair(&mut self, world: &mut World, due_by: Duration) {
        for (_, repair) in self.repairs.extract_if(.., |(at, _)| *at <= due_by).collect::<Vec<_>>()
        {
            match repair {
                Repair::Restart(host) if world.hosts[host].is_running() => {}
                Repair::Restart(host) => {
                    if world.chance(0.3) {
                        world.trace.count("restarts on new addresses");
                        world.readdress(host);
                    }
                    self.start(world, host);
                }
                Repair::Upgrade(host) => {
                    world.kill(host);
                    world.hosts[host].program = Program::this();
                    self.start(world, host);
                }
                Repair::Resume(host) => world.resume(host),
                Repair::Heal => {
                    world.note(0, || "sees the network heal".into());
                    world.heal();
                    world.release_held();
                }
                Repair::FreeMemory(host) => world.fill_memory(host, &[]),
                Repair::FreeDisk(host, lane) => world.stall_disk(host, lane, false),
                Repair::Calm => world.network.weather = Weather::default(),
                Repair::FastDisk(host) => world.hosts[host].disk.slowness = Default::default(),
            }
        }
    }
}

fn can_spare_a_folder(world: &World) -> bool {
    let map = world.map();
    map.members.keys().all(|&node| world.host_of(node).is_some())
        && map.plans().all(|(_, plan)| plan.steps_left() == 0 && plan.seats.len() >= 3)
}
