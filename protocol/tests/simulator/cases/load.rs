//! Loads that outrun the disks, or that grow far beyond what was sent.

use bytes::Bytes;
use ringkv_protocol::base::limits::{
    BEHIND_AFTER, DEFAULT_TIMEOUT, MAX_VALUE_BYTES, MAX_VIEWS, PROBATION, VIEW_PATIENCE,
};
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Condition, Expiry, Op, Question};
use ringkv_protocol::{Error, GroupId};

use super::support::{Scan, key_of, open_views};
use crate::workload::{self, Workload};
use crate::world::{CallId, HostId, Lane, World, keyed, ms, retrieve, secs, store};

const MIB: usize = 1 << 20;
const FIRST: GroupId = GroupId::Process(0);

/// Clients that each overwrite a key of process 0 as soon as their last write has ended.
struct Writers {
    caller: HostId,
    keys: Vec<Bytes>,
    value: Bytes,
    pending: Vec<Option<CallId>>,
    done: usize,
    errors: Vec<Error>,
}

fn keys_of_first(world: &World, count: usize) -> Vec<Bytes> {
    let tag = key_of(world, 0);
    (0..count).map(|number| format!("{{{tag}}}{number}").into()).collect()
}

fn set(key: &Bytes, value: &Bytes, expiry: Expiry) -> Op {
    Op::Set {
        key: key.clone(),
        value: value.clone(),
        only_if: Condition::Always,
        expiry,
        give_old: false,
    }
}

fn batch(ops: Vec<Op>) -> Call {
    Call::Keyed { ops, owner: None, via: None }
}

impl Writers {
    fn new(world: &mut World, clients: usize, keys: usize, value_bytes: usize) -> Self {
        let (keys, value) = (keys_of_first(world, keys), vec![1; value_bytes].into());
        Self {
            caller: world.client(),
            keys,
            value,
            pending: vec![None; clients],
            done: 0,
            errors: Vec::new(),
        }
    }
}

impl Workload for Writers {
    fn act(&mut self, world: &mut World, may_call: bool) {
        for (client, pending) in self.pending.iter_mut().enumerate() {
            if let Some(result) = pending.and_then(|call| world.take_result(call)) {
                (*pending, self.done) = (None, self.done + usize::from(result.is_ok()));
                self.errors.extend(result.err());
            }
            if pending.is_none() && may_call {
                let key = &self.keys[(self.done + client) % self.keys.len()];
                *pending = Some(world.begin(
                    self.caller,
                    keyed(set(key, &self.value, Expiry::Never)),
                    DEFAULT_TIMEOUT,
                ));
            }
        }
    }

    fn check(&mut self, _: &mut World) {
        assert!(self.errors.iter().all(|error| *error == Error::Busy), "{:?}", self.errors);
    }
}

fn followers(world: &World) -> Vec<HostId> {
    world.nodes().into_iter().filter(|&host| Some(host) != world.leader(FIRST)).collect()
}

#[test]
fn slow_disks_slow_writers_down_and_leave_no_write_in_doubt() {
    // A leader that alone is any slower counts as sick, and then holds nobody up.
    for (slow, speed) in [(&[0, 1, 2][..], 8), (&[1, 2], 8), (&[0], 24)] {
        let mut world = World::ring(1, 2, 3);
        let hosts = [vec![world.leader(FIRST).unwrap()], followers(&world)].concat();
        slow.iter()
            .for_each(|&it| world.hosts[hosts[it]].disk.bytes_per_second = Some(speed * MIB));
        let mut writers = Writers::new(&mut world, 16, 400, MIB / 2);
        workload::run(&mut world, &mut [&mut writers], secs(128 / speed as u64));
        workload::finish(&mut world, &mut [&mut writers]);
        assert!((200..600).contains(&writers.done), "{} writes with {slow:?} slow", writers.done);
    }
}

#[test]
fn rows_that_are_rewritten_stay_buffered_through_checkpoints_and_outlast_a_power_cut() {
    let mut world = World::ring(4, 6, 3);
    let mut writers = Writers::new(&mut world, 8, 41, 400);
    while world.trace.counted("checkpoints of rows that stay") < 2 * 3 {
        assert!(world.now < secs(120), "only {} writes", writers.done);
        writers.value = format!("{:400}", writers.done).into();
        workload::run(&mut world, &mut [&mut writers], ms(20));
    }
    workload::finish(&mut world, &mut [&mut writers]);
    let values = |world: &mut World| -> Vec<_> {
        let read =
            |key: &Bytes| world.value(writers.caller, retrieve(str::from_utf8(key).unwrap()));
        writers.keys.iter().map(read).map(|value| value.unwrap().unwrap()).collect()
    };
    let before = values(&mut world);
    // The third node comes to rest with the rows that it kept.
    for host in [world.leader(FIRST).unwrap(), followers(&world)[0]] {
        world.cut_power(host);
        world.restart(host);
    }
    world.settle();
    assert_eq!(values(&mut world), before);
    world.check_rest();
}

#[test]
fn a_join_ends_while_writers_offer_more_than_the_copy_carries() {
    let mut world = World::ring(2, 2, 1);
    let mut writers = Writers::new(&mut world, 4, 400, MIB / 4);
    while writers.done < writers.keys.len() {
        workload::run(&mut world, &mut [&mut writers], ms(10));
    }
    world.hosts[0].disk.slowness[Lane::Log as usize] = ms(30);
    let joiner = world.add_node();
    world.hosts[joiner].disk.bytes_per_second = Some(10 * MIB);
    world.restart(joiner);
    let (before, began) = (writers.done, world.now);
    while world.map().members.len() < 2 || world.why_moving().is_some() {
        assert!(world.now < began + secs(30), "{:?}", world.why_moving());
        workload::run(&mut world, &mut [&mut writers], ms(100));
    }
    let copies = world.trace.counters["first chunks"];
    assert!(copies <= 5, "{copies} copies were begun for four processes and the map");
    let (read_back, written) = (world.trace.counters["entries read back"], writers.done - before);
    assert!(read_back > 50 && written > 100, "{read_back} read back, {written} written");
    assert_eq!(writers.errors, []);
}

#[test]
fn small_transactions_that_grow_large_take_turns() {
    let mut world = World::ring(3, 2, 3);
    world.largest_work = 7 * MAX_VALUE_BYTES;
    world
        .nodes()
        .into_iter()
        .for_each(|it| world.hosts[it].disk.bytes_per_second = Some(400 * MIB));
    let (caller, keys) = (world.client(), keys_of_first(&world, 6));
    let grow = |key: &Bytes| Op::Overwrite {
        key: key.clone(),
        offset: MAX_VALUE_BYTES as u64 - 1,
        value: "x".into(),
    };
    let calls: Vec<_> = (0..4)
        .map(|round| {
            let grown = keys.iter().map(|key| grow(&[key, &[round][..]].concat().into()));
            let ops =
                [Op::Begin { watched: Vec::new(), span: 6 }].into_iter().chain(grown).collect();
            world.begin(caller, batch(ops), secs(20))
        })
        .collect();
    calls.into_iter().for_each(|call| drop(world.result(call).unwrap()));
    assert_eq!(world.keys_of(0), Some(24));
}

#[test]
fn a_write_whose_reply_has_no_room_is_busy_and_does_nothing() {
    let mut world = World::ring(4, 2, 3);
    let (caller, leader, key) = (world.client(), world.leader(FIRST).unwrap(), key_of(&world, 0));
    let large = "v".repeat(MIB);
    world.value(caller, store(&key, &large)).unwrap();
    world.fill_memory(leader, &[Use::Links]);
    assert_eq!(world.value(caller, store(&key, "small")), Err(Error::Busy));
    assert_eq!(world.value(caller, store(&format!("{{{key}}}other"), "small")), Ok(None));
    world.fill_memory(leader, &[]);
    assert!(world.value(caller, retrieve(&key)) == Ok(Some(large)));
}

#[test]
fn a_replica_that_is_behind_counts_as_missing_until_it_has_caught_up() {
    let mut world = World::ring(5, 2, 3);
    let (caller, slow, leader) =
        (world.client(), followers(&world)[0], world.leader(FIRST).unwrap());
    let verdict = |world: &mut World| {
        let status = world.call(caller, Call::Status).unwrap().into_status().unwrap();
        let behind = status.processes[0].replicas.iter().filter(|it| it.behind).count();
        let summary = world.hosts[leader].summary(FIRST).unwrap();
        (
            status.failures_tolerated,
            behind,
            world.hosts[leader].view().unwrap().short_of_replicas(&[summary]),
        )
    };
    let mut writers = Writers::new(&mut world, 1, 1, 10);
    workload::run(&mut world, &mut [&mut writers], 2 * BEHIND_AFTER);
    assert_eq!(verdict(&mut world), (Some(1), 0, 0));
    world.stall_disk(slow, Lane::Log, true);
    workload::run(&mut world, &mut [&mut writers], 2 * BEHIND_AFTER);
    assert_eq!(verdict(&mut world), (Some(0), 1, 1));
    world.stall_disk(slow, Lane::Log, false);
    world.run_for(BEHIND_AFTER);
    // Its node is still on probation.
    assert_eq!(verdict(&mut world), (Some(0), 0, 0));
    world.run_for(PROBATION);
    assert_eq!(verdict(&mut world), (Some(1), 0, 0));
}

#[test]
fn answers_leave_out_expired_and_flushed_keys_without_waiting_for_the_reaper() {
    for flushes in [false, true] {
        let mut world = World::ring(6, 2, 3);
        let (caller, keys, value) =
            (world.client(), keys_of_first(&world, 20_000), Bytes::from("v"));
        let ops = keys.iter().map(|key| set(key, &value, Expiry::After(1000)));
        world.call(caller, batch(ops.collect())).unwrap();
        if flushes {
            world
                .call(caller, Call::Keyed { ops: vec![Op::Flush], owner: Some(0), via: None })
                .unwrap();
            world.call(caller, batch(vec![set(&keys[7], &value, Expiry::Never)])).unwrap();
        } else {
            world.call(caller, batch(vec![set(&keys[7], &value, Expiry::Never)])).unwrap();
            world.run_for(ms(1000));
        }
        // The reaper now takes several seconds.
        world
            .nodes()
            .into_iter()
            .for_each(|it| world.hosts[it].disk.slowness[Lane::Log as usize] = ms(200));
        let mut ask = |question| {
            world.call(caller, Call::Cut { question, via: None }).unwrap().into_tally().unwrap()
        };
        assert_eq!(
            (ask(Question::NumKeys).count, ask(Question::LastKey).key),
            (1, Some(keys[7].clone()))
        );
        let listed = Scan::open(&mut world, caller, &Range::all()).unwrap().finish(&mut world);
        assert_eq!(listed, Ok(vec![(keys[7].clone(), value.clone())]));
        let rows = |world: &World| world.rows_on_disk(world.leader(FIRST).unwrap(), FIRST);
        assert!(
            world.keys_of(0) > Some(1000) || flushes,
            "the reaper was quicker than the questions"
        );
        world.hosts.iter_mut().for_each(|host| host.disk.slowness = Default::default());
        world.run_for(secs(20));
        assert!(
            world.keys_of(0) == Some(1) && rows(&world) <= 4097,
            "{} rows are left",
            rows(&world)
        );
    }
}

#[test]
fn waves_that_fail_leave_no_view_open() {
    let mut world = super::support::unreplicated_cone(2, &[0, 3]);
    let (caller, value) = (world.client(), Bytes::from(vec![0; MIB / 4]));
    for key in keys_of_first(&world, 3) {
        world.call(caller, keyed(set(&key, &value, Expiry::Never))).unwrap();
    }
    world.kill(1);
    let range = || Call::Question { question: Question::Range(Box::new(Range::all())), via: None };
    let calls: Vec<_> =
        (0..MAX_VIEWS + 50).map(|_| world.begin(caller, range(), ms(500))).collect();
    world.wait("views are open", |world| open_views(world) == MAX_VIEWS);
    calls.into_iter().for_each(|call| drop(world.result(call).unwrap_err()));
    world.run_for(ms(100));
    assert_eq!(open_views(&world), 0);
}

#[test]
fn when_views_hold_too_much_the_unread_ones_make_way() {
    let mut world = World::ring(7, 2, 1);
    let (caller, value) = (world.client(), Bytes::from(vec![0; MIB / 4]));
    for key in keys_of_first(&world, 8) {
        world.call(caller, keyed(set(&key, &value, Expiry::Never))).unwrap();
    }
    let unread = Scan::open(&mut world, caller, &Range::all()).unwrap();
    world.run_for(2 * VIEW_PATIENCE);
    assert!(open_views(&world) == 1 && world.memory_used(0, Use::Views) >= 2 * MIB);
    world.fill_memory(0, &[Use::Views]);
    assert_eq!(Scan::open(&mut world, caller, &Range::all()).err(), Some(Error::Busy));
    assert!(unread.finish(&mut world).unwrap_err().to_string().contains("left unread"));
    world.fill_memory(0, &[]);
    assert_eq!(world.memory_used(0, Use::Views), 0);
}

#[test]
fn the_reaper_keeps_up_with_writers_of_keys_that_expire() {
    let mut world = World::ring(8, 2, 3);
    let (caller, value, keys) = (world.client(), Bytes::from("v"), keys_of_first(&world, 40_000));
    world
        .nodes()
        .into_iter()
        .for_each(|it| world.hosts[it].disk.slowness[Lane::Log as usize] = ms(20));
    for keys in keys.chunks(250) {
        let ops = keys.iter().map(|key| set(key, &value, Expiry::After(1)));
        world.call(caller, batch(ops.collect())).unwrap();
        assert!(world.keys_of(0) < Some(8000), "{:?} keys wait", world.keys_of(0));
    }
}
