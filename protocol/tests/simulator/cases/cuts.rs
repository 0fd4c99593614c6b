//! The two waves of a cut: what they cost writers, and how they end when something fails.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use itertools::Itertools;
use ringkv_protocol::base::limits::{
    DEFAULT_TIMEOUT, MAX_CUT_GAP, MAX_RED, MAX_WAITING_REQUESTS, MIN_RED, WRITERS_WITHIN,
};
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Ask, Message, Op, Question, Task};
use ringkv_protocol::{Error, GroupId, ProcessId};

use super::support::{key_of, keys, store_everywhere, unreplicated_cone};
use crate::workload::{self, Questions};
use crate::world::Verdict::{Drop, Hold, Pass};
use crate::world::{CallId, HostId, Weather, World, keyed, ms, secs, store};

const EXACT: Call = Call::Cut { question: Question::NumKeys, via: None };
const RELAXED: Call = Call::Question { question: Question::NumKeys, via: None };
/// Far more than a write takes when nothing holds it.
const HELD: Duration = ms(30);

/// Each of its four processes is alone on the host of its number, and holds one key.
fn spread_ring() -> (World, HostId) {
    let mut world = unreplicated_cone(2, &[0, 1, 2, 3]);
    let client = world.client();
    store_everywhere(&mut world, client, "");
    (world, client)
}

fn count(result: Result<Done, Error>) -> Result<u64, Error> {
    Ok(result?.into_tally()?.count)
}

fn has_ended(world: &World, call: CallId) -> bool {
    world.calls[call].end.is_some()
}

fn time_a_write(world: &mut World, caller: HostId, process: ProcessId) -> Duration {
    let (start, key) = (world.now, key_of(world, process));
    world.value(caller, store(&key, "")).unwrap();
    world.now - start
}

fn mark_for(message: &Message) -> Option<ProcessId> {
    if let Message::Ask(Ask { task: Task::Mark { .. }, to, .. }) = message {
        Some(*to)
    } else {
        None
    }
}

fn release_for(message: &Message) -> Option<ProcessId> {
    match message {
        Message::Ask(Ask { task: Task::Release { .. }, to, .. }) => Some(*to),
        _ => None,
    }
}

/// How many cuts have begun since messages were first kept.
fn cuts(world: &World) -> usize {
    let cuts = world.trace.messages.iter().flatten().filter_map(|(_, _, message)| match message {
        Message::Ask(Ask { task: Task::Mark { cut, .. }, .. }) => Some(cut),
        _ => None,
    });
    cuts.unique().count()
}

/// Runs a cut until every process is red, and keeps its releases back.
fn stop_between_the_waves(world: &mut World, client: HostId) -> CallId {
    world.set_rule(|_, _, message| release_for(message).map_or(Pass, |_| Hold));
    let call = world.begin(client, EXACT, secs(20));
    world.wait("the release begins", |world| world.held() > 0);
    call
}

#[test]
fn a_single_wave_meets_definition_4_but_is_not_exact() {
    let is_inexact = |&seed: &u64| {
        let mut world = World::ring(seed, 3, 3);
        world.network.weather = Weather { delay: 0.3, longest_delay: ms(40), ..Default::default() };
        let mut questions = Questions::new(4, ms(3));
        questions.relaxed_share = 0.5;
        workload::run(&mut world, &mut [&mut questions], secs(1));
        workload::finish(&mut world, &mut [&mut questions]);
        assert!(world.trace.counted("exact answers") > 3);
        questions.relaxed_as_exact().is_err()
    };
    let inexact = (0..8).filter(is_inexact).count();
    println!("the single wave was inexact in {inexact} of 8 seeds");
    assert!(inexact >= 2);
}

#[test]
fn a_question_names_the_process_that_is_down_and_holds_writers_once_at_most() {
    for (down, question) in [1, 2, 3].into_iter().cartesian_product([EXACT, RELAXED]) {
        let (mut world, client) = spread_ring();
        assert_eq!(count(world.call(client, EXACT)), Ok(4));
        world.pause(down as HostId);
        let mut held = 0;
        for _ in 0..2 {
            let call = world.begin(client, question.clone(), secs(2));
            while !has_ended(&world, call) {
                world.run_for(ms(10));
                held += usize::from(time_a_write(&mut world, client, 0) > HELD);
            }
            let error = count(world.result(call)).unwrap_err();
            assert!(matches!(error, Error::Unavailable { process, .. } if process == Some(down)));
        }
        assert!(held <= usize::from(matches!(question, Call::Cut { .. })), "held {held} times");
    }
}

#[test]
fn a_slow_network_does_not_shift_the_blame() {
    for timeout in (0..8).map(|step| ms(2000 + 70 * step)) {
        let (mut world, client) = spread_ring();
        world.kill(3);
        world.network.weather = Weather { delay: 1.0, longest_delay: ms(8), ..Default::default() };
        let call = world.begin(client, EXACT, timeout);
        let error = count(world.result(call)).unwrap_err();
        assert!(matches!(error, Error::Unavailable { process: Some(3), .. }), "{error:?}");
    }
}

#[test]
fn red_processes_release_themselves_when_the_coordinator_is_lost() {
    for lose in [World::kill, World::pause, |world: &mut World, host| world.isolate(&[host])] {
        let (mut world, client) = spread_ring();
        stop_between_the_waves(&mut world, client);
        lose(&mut world, 0);
        let waits = [1, 2, 3].map(|process| time_a_write(&mut world, client, process));
        assert!(waits[0] > HELD && waits.iter().sum::<Duration>() < MIN_RED + HELD, "{waits:?}");
    }
}

#[test]
fn a_cut_is_taken_again_if_a_process_turned_white_too_soon() {
    let (mut world, client) = spread_ring();
    world.set_rule(|_, _, message| if release_for(message) == Some(3) { Hold } else { Pass });
    let call = world.begin(client, EXACT, DEFAULT_TIMEOUT);
    world.wait("the release is under way", |world| world.held() > 0);
    let key = key_of(&world, 3).into();
    // Its clock runs ahead, so it lets go while the others still wait for its word.
    world.hosts[3].clock.skip(world.now + MIN_RED, world.now);
    world.call(client, keyed(Op::Delete { key })).unwrap();
    world.heal();
    world.release_held();
    assert_eq!(count(world.result(call)), Ok(3));
}

#[test]
fn a_leader_that_is_replaced_while_red_vouches_for_nothing() {
    for process in 0..4 {
        let mut world = World::ring(0, 2, 3);
        let (client, group) = (world.client(), GroupId::Process(process));
        store_everywhere(&mut world, client, "");
        let (old, key) = (world.leader(group).unwrap(), key_of(&world, process).into());
        let call = stop_between_the_waves(&mut world, client);
        world.pause(old);
        world.wait("another leads", |world| world.leader(group) != Some(old));
        world.run_for(ms(500));
        world.call(client, keyed(Op::Delete { key })).unwrap();
        world.resume(old);
        world.heal();
        world.release_held();
        assert_eq!(count(world.result(call)), Ok(3));
    }
}

#[test]
fn a_mark_that_comes_after_its_release_holds_nobody() {
    let (mut world, client) = spread_ring();
    let mut is_first = true;
    world.set_rule(move |_, _, message| match mark_for(message) {
        Some(2) if std::mem::take(&mut is_first) => Hold,
        _ => Pass,
    });
    assert_eq!(count(world.call(client, EXACT)), Ok(4));
    assert_eq!(world.held(), 1);
    world.release_held();
    world.run_for(ms(2));
    for process in [2, 3] {
        assert!(time_a_write(&mut world, client, process) < HELD);
    }
}

#[test]
fn a_lost_mark_costs_a_retry_and_no_more() {
    let (mut world, client) = spread_ring();
    let lost = Rc::new(Cell::new(false));
    let seen = lost.clone();
    world.set_rule(move |_, _, message| match mark_for(message) {
        Some(3) if !seen.replace(true) => Drop,
        _ => Pass,
    });
    let start = world.now;
    assert_eq!(count(world.call(client, EXACT)), Ok(4));
    assert!(lost.get() && world.now - start < 2 * MIN_RED);
}

#[test]
fn waiting_questions_share_a_cut_but_never_one_that_has_begun() {
    let (mut world, client) = spread_ring();
    world.trace.messages = Some(Vec::new());
    let first = stop_between_the_waves(&mut world, client);
    // Process 0 is white again, so this write is acknowledged before the others are asked.
    world.call(client, keyed(Op::Delete { key: key_of(&world, 0).into() })).unwrap();
    let later = (0..50).map(|at| world.begin(at % 5, EXACT, DEFAULT_TIMEOUT)).collect_vec();
    world.run_for(ms(5));
    world.heal();
    world.release_held();
    assert_eq!(count(world.result(first)), Ok(4));
    for call in later {
        assert_eq!(count(world.result(call)), Ok(3));
    }
    assert_eq!(cuts(&world), 2);
}

/// How many writes process 3 takes from its own host, and how many cuts end meanwhile.
fn race(slowness: Duration, span: Duration, asks: bool) -> (usize, usize) {
    let (mut world, client) = spread_ring();
    world.network.weather = Weather { delay: 1.0, longest_delay: slowness, ..Default::default() };
    world.hosts[3].disk.slowness[0] = slowness / 10;
    let (end, key) = (world.now + span, key_of(&world, 3));
    let mut loops = [(3, store(&key, ""), None, 0), (client, EXACT, None, 0)];
    while world.now < end {
        for (host, call, pending, done) in &mut loops[..1 + usize::from(asks)] {
            if let Some(result) = pending.and_then(|call| world.take_result(call)) {
                result.unwrap();
                (*pending, *done) = (None, *done + 1);
            }
            pending.get_or_insert_with(|| world.begin(*host, call.clone(), secs(30)));
        }
        world.run_until_a_call_ends(span);
    }
    (loops[0].3, loops[1].3)
}

#[test]
fn a_tight_loop_of_questions_does_not_starve_writers() {
    for (slowness, span, share) in [(ms(0), secs(1), 80), (ms(400), secs(20), 50)] {
        let ((alone, _), (writes, cuts)) =
            (race(slowness, span, false), race(slowness, span, true));
        println!("delays up to {slowness:?}: {writes} writes beside {cuts} cuts, {alone} alone");
        assert!(cuts >= 5 && writes * 100 >= alone * share);
    }
}

#[test]
fn a_writer_who_was_held_for_long_still_gets_a_gap() {
    let (mut world, client) = spread_ring();
    // A slow probe earns the cut a long allowance.
    world.set_rule(|_, _, message| if matches!(message, Message::Ask(_)) { Hold } else { Pass });
    let first = world.begin(client, EXACT, DEFAULT_TIMEOUT);
    world.run_for(WRITERS_WITHIN);
    world.set_rule(|_, _, message| release_for(message).map_or(Pass, |_| Hold));
    world.release_held();
    world.wait("the release begins", |world| world.held() > 0);
    let write = world.begin(client, store(&key_of(&world, 3), ""), DEFAULT_TIMEOUT);
    world.run_for(2 * WRITERS_WITHIN);
    assert!(!has_ended(&world, write));
    world.heal();
    world.release_held();
    assert_eq!(count(world.result(first)), Ok(4));
    let second = world.begin(client, EXACT, DEFAULT_TIMEOUT);
    assert!(!world.run_until(MAX_CUT_GAP / 2, |world| has_ended(world, second)));
}

#[test]
fn a_queue_that_fills_while_red_does_not_spoil_the_cut() {
    let (mut world, client) = spread_ring();
    world.trace.messages = Some(Vec::new());
    let call = stop_between_the_waves(&mut world, client);
    let write = store(&key_of(&world, 3), "");
    for _ in 0..MAX_WAITING_REQUESTS {
        world.begin(3, write.clone(), DEFAULT_TIMEOUT);
    }
    world.run_for(ms(10));
    world.heal();
    world.release_held();
    assert_eq!(count(world.result(call)), Ok(4));
    assert_eq!(cuts(&world), 1);
}

#[test]
fn an_outage_does_not_lengthen_the_red_spells_after_it() {
    let (mut world, client) = spread_ring();
    world.kill(3);
    count(world.call(client, EXACT)).unwrap_err();
    world.restart(3);
    world.settle();
    world.run_for(MAX_RED);
    stop_between_the_waves(&mut world, client);
    world.kill(0);
    assert!(time_a_write(&mut world, client, 1) < MIN_RED + HELD);
}

#[test]
fn a_key_past_its_deadline_is_not_counted() {
    for question in [EXACT, RELAXED] {
        let (mut world, client) = spread_ring();
        for key in keys(&world).into_iter().skip(1) {
            let (key, value) = (key.into(), "".into());
            world.call(client, keyed(Op::Store { key, value, ttl_millis: Some(40) })).unwrap();
        }
        assert_eq!(count(world.call(client, question.clone())), Ok(4));
        world.run_for(ms(41));
        assert_eq!(count(world.call(client, question)), Ok(1));
    }
}
