//! The paths that requests and questions really take, read from the messages.

use std::collections::BTreeMap;

use bytes::Bytes;
use itertools::{Itertools, iproduct};
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Message, Op, Question, Tally};
use ringkv_protocol::{GroupId, ProcessId};

use super::support::{key_of, keys, unreplicated_cone};
use crate::world::{HostId, World, ms, store};

/// Each hop of a retrieve: the host that sent it, and the process that got it.
fn hops(world: &mut World, caller: HostId, via: ProcessId, key: &str) -> Vec<(HostId, ProcessId)> {
    world.trace.messages = Some(Vec::new());
    let ops = vec![Op::Retrieve { key: key.to_owned().into() }];
    let done = world.call(caller, Call::Keyed { ops, owner: None, via: Some(via) });
    let (_, reported) = done.unwrap().into_value().unwrap();
    let sent = world.trace.messages.take().unwrap().into_iter();
    let hops = sent.filter_map(|(from, _, message)| match message {
        Message::Request(request) => match request.at {
            GroupId::Process(process) => Some((from, process)),
            GroupId::Map => None,
        },
        _ => None,
    });
    let hops = hops.collect_vec();
    assert_eq!(hops.iter().map(|&(_, process)| process).collect_vec(), reported);
    hops
}

fn path(world: &mut World, caller: HostId, via: ProcessId, key: &str) -> Vec<ProcessId> {
    hops(world, caller, via, key).into_iter().map(|(_, process)| process).collect()
}

fn ring_with_client(m: u32) -> (World, HostId) {
    let mut world = World::ring(0, m, 4.min(1 << m));
    let client = world.client();
    world.run_for(ms(300));
    (world, client)
}

#[test]
fn every_route_is_the_binary_decomposition() {
    for m in 0..=6 {
        let (mut world, client) = ring_with_client(m);
        let (size, keys) = (1u32 << m, keys(&world));
        for (from, to) in iproduct!(0..size, 0..size) {
            let (mut expected, mut at) = (vec![from], from);
            while at != to {
                at = (at + (1 << ((to + size - at) % size).ilog2())) % size;
                expected.push(at);
            }
            assert_eq!(path(&mut world, client, from, &keys[to as usize]), expected);
        }
    }
}

#[test]
fn a_route_reads_as_in_the_course() {
    let mut world = unreplicated_cone(4, &[0, 8, 12]);
    let (client, key) = (world.client(), key_of(&world, 13));
    world.run_for(ms(300));
    let hops = hops(&mut world, client, 2, &key).into_iter();
    let trace = hops.map(|(from, to)| format!("{} sends to process {to}", world.hosts[from].name));
    let expected = [
        "c3 sends to process 2",
        "n0 sends to process 10",
        "n1 sends to process 12",
        "n2 sends to process 13",
    ];
    assert_eq!(trace.collect_vec(), expected);
}

#[test]
fn a_route_goes_round_fingers_that_are_down() {
    let mut world = unreplicated_cone(3, &[0, 1, 2, 3, 4, 5, 6, 7]);
    let (client, key) = (world.client(), key_of(&world, 7));
    world.run_for(ms(300));
    assert_eq!(path(&mut world, client, 0, &key), [0, 4, 6, 7]);
    for (down, detour) in
        [(4, &[0, 2, 6, 7][..]), (6, &[0, 2, 3, 7]), (2, &[0, 1, 5, 7]), (1, &[0, 7])]
    {
        world.kill(down);
        world.run_for(ms(10));
        assert_eq!(path(&mut world, client, 0, &key), detour);
    }
}

fn ask(world: &mut World, caller: HostId, question: Question, via: ProcessId) -> Tally {
    world.call(caller, Call::Question { question, via: Some(via) }).unwrap().into_tally().unwrap()
}

#[test]
fn a_question_asks_each_process_once_along_fingers_at_depth_m() {
    for m in 0..=6 {
        let (mut world, client) = ring_with_client(m);
        let size = 1u32 << m;
        for entry in 0..size {
            world.trace.messages = Some(Vec::new());
            ask(&mut world, client, Question::NumKeys, entry);
            let (mut depths, mut answers) = (BTreeMap::from([(entry, 0)]), 0);
            for (_, _, message) in world.trace.messages.take().unwrap() {
                answers += u32::from(matches!(message, Message::Answer(_)));
                if let Message::Ask(ask) = message {
                    assert!(((ask.to + size - ask.from) % size).is_power_of_two());
                    assert_eq!(depths.insert(ask.to, depths[&ask.from] + 1), None);
                }
            }
            assert_eq!((depths.len() as u32 - 1, answers), (size - 1, size - 1));
            assert_eq!(depths.into_values().max(), Some(m));
        }
    }
}

#[test]
fn a_question_is_right_from_every_entry_with_empty_processes_too() {
    for m in [0, 1, 4] {
        let (mut world, client) = ring_with_client(m);
        let mut stored: Vec<&str> = Vec::new();
        for more in [&[][..], &["mango"], &["apple", "zebra", "kiwi"], &["", "~"]] {
            for key in more {
                world.value(client, store(key, "value")).unwrap();
            }
            stored.extend(more);
            let bytes = |key: Option<&&'static str>| key.map(|&key| Bytes::from(key));
            for entry in 0..1 << m {
                let mut ask = |question| ask(&mut world, client, question, entry);
                assert_eq!(ask(Question::FirstKey).key, bytes(stored.iter().min()));
                assert_eq!(ask(Question::LastKey).key, bytes(stored.iter().max()));
                assert_eq!(ask(Question::NumKeys).count, stored.len() as u64);
            }
        }
    }
}
