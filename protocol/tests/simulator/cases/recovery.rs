//! `recover`, from some or all of the folders of a ring that lost power while it was busy.

use std::collections::BTreeMap;

use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Program, Question};
use ringkv_protocol::recovery::Completeness;
use ringkv_protocol::{Error, Partition};

use crate::world::{World, ms, retrieve, store};

const KEYS: usize = 30;

/// Each key's values count up. Gives the last that was acknowledged, and the last that was sent.
fn write_until_the_power_fails(world: &mut World) -> BTreeMap<String, (Option<u64>, u64)> {
    let (client, mut keys, mut calls) = (world.client(), BTreeMap::new(), BTreeMap::new());
    let writes = world.rng.u64(20..200);
    let move_at = writes - world.rng.u64(1..20);
    for value in 0..writes {
        if value == move_at {
            match world.rng.u8(..3) {
                0 => drop(world.join()),
                1 => drop(world.begin(
                    client,
                    Call::Admin(Admin::Leave(world.hosts[0].peer())),
                    DEFAULT_TIMEOUT,
                )),
                _ => world.isolate(&[1]),
            }
        }
        let key = format!("k{}", world.rng.usize(..KEYS));
        calls.entry(key).or_insert_with_key(|key| {
            keys.entry(key.clone()).or_insert((None, value)).1 = value;
            world.begin(client, store(key, &value.to_string()), DEFAULT_TIMEOUT)
        });
        let pause = world.rng.u64(..12);
        world.run_for(ms(pause));
        // A key whose write failed gets no more, so that its values stay in order.
        calls.retain(|key, call| {
            let is_done = matches!(world.take_result(*call), Some(Ok(_)));
            keys.entry(key.clone()).and_modify(|(acknowledged, sent)| {
                *acknowledged = is_done.then_some(*sent).or(*acknowledged);
            });
            !is_done
        });
    }
    (0..world.hosts.len()).for_each(|host| world.cut_power(host));
    keys
}

#[test]
fn what_recover_calls_whole_has_every_acknowledged_write() {
    let mut seen = BTreeMap::<Completeness, usize>::new();
    for seed in 0..200 {
        let partition = Some([Partition::Hash, Partition::Ordered][seed as usize % 2]);
        let stated =
            StatedSettings { m: Some(3), partition, storage_factor: Some(2), ..Default::default() };
        let mut world = World::new(seed, stated);
        if seed % 3 == 0 {
            world.program = Program::first();
        }
        world.grow(3 + seed as usize % 3);
        let keys = write_until_the_power_fails(&mut world);
        let mut from = world.nodes();
        from.retain(|&host| world.hosts[host].identity.ring.is_some());
        world.rng.shuffle(&mut from);
        from.truncate(world.rng.usize(1..=from.len() + 1));

        let (mut new, report) = world.recover(&from).unwrap();
        report.processes.iter().for_each(|&it| *seen.entry(it).or_default() += 1);
        let is_whole = |it: &Completeness| *it == Completeness::Whole;
        let mut count = 0;
        for (key, (acknowledged, sent)) in keys {
            let found = new.value(0, retrieve(&key)).unwrap().map(|it| it.parse().unwrap());
            let is_vouched_for = match new.map().settings.is_ordered() {
                true => report.processes.iter().all(is_whole),
                false => is_whole(&report.processes[new.map().process_of(key.as_bytes()) as usize]),
            };
            assert!(found <= Some(sent), "seed {seed}: {key} has a value that nobody sent");
            assert!(!is_vouched_for || found >= acknowledged, "seed {seed}: {key} lost a write");
            count += u64::from(found.is_some());
        }
        let counted = new.call(0, Call::Cut { question: Question::NumKeys, via: None });
        assert_eq!(
            (counted.unwrap().into_tally().unwrap().count, report.keys),
            (count, count),
            "seed {seed}"
        );
    }
    assert_eq!(seen.len(), 3, "some kind of outcome never came: {seen:?}");
}

#[test]
fn recover_refuses_folders_of_two_rings_and_one_without_a_member() {
    let mut world = World::ring(0, 1, 1);
    let (stranger, empty) = (world.add_node(), world.add_node());
    world.start(stranger, &[]);
    (0..2).for_each(|host| world.kill(host));
    for (other, words) in [(stranger, "different rings"), (empty, "not the data folder")] {
        let refusal = world.recover(&[0, other]).err();
        assert!(matches!(refusal, Some(Error::Refused(why)) if why.contains(words)));
    }
}
