//! Everybody gets a turn beside transactions, or is told why not.

use ringkv_protocol::Error;
use ringkv_protocol::base::limits::{LOCK_PATIENCE, MAX_LOCK_HOLD};
use ringkv_protocol::controller::Interactive;
use ringkv_protocol::ring::retry::met_locked_keys;

use super::*;

impl Pair {
    /// Keeps these transactions of the client going, each after its own last, until `is_over`.
    fn repeat_until(&mut self, all: &[Vec<Op>], limit: Duration, is_over: impl Fn(&World) -> bool) {
        let began = self.world.now;
        let mut calls = all.iter().map(|ops| self.begin(transact(ops.clone()))).collect_vec();
        while !is_over(&self.world) {
            assert!(self.world.now - began < limit, "it has not had its turn");
            self.world.run_until_a_call_ends(ms(10));
            for (call, ops) in calls.iter_mut().zip(all) {
                if let Some(result) = self.world.take_result(*call) {
                    result.unwrap();
                    *call = self.begin(transact(ops.clone()));
                }
            }
        }
    }
}

#[test]
fn nobody_starves_on_one_hot_key() {
    for partition in PARTITIONS {
        let Pair { mut world, client, .. } = Pair::new(0, partition);
        let begin = |world: &mut World, number: usize| {
            let ops = vec![add(&format!("key{:02}/count", number % 24)), add("hot")];
            let call = if number.is_multiple_of(5) { keyed(add("hot")) } else { transact(ops) };
            world.begin([0, 1, 2, client][number % 4], call, DEFAULT_TIMEOUT)
        };
        let (mut calls, mut done) = ((0..60).map(|it| begin(&mut world, it)).collect_vec(), 0);
        while done < 3000 {
            world.run_until_a_call_ends(secs(1));
            for (number, call) in calls.iter_mut().enumerate() {
                if let Some(result) = world.take_result(*call) {
                    result.unwrap();
                    (*call, done) = (begin(&mut world, number), done + 1);
                }
            }
        }
        calls.into_iter().for_each(|call| drop(world.result(call).unwrap()));
        assert_eq!(world.value(0, retrieve("hot")), Ok(Some((done + 60).to_string())));
    }
}

#[test]
fn a_client_that_stalls_with_locks_keeps_nobody_waiting_for_long() {
    let mut pair = Pair::new(0, Partition::Hash);
    let (mut state, keys) = (Interactive::default(), pair.keys.clone().map(Bytes::from));
    // Each run after the first has locks, for longer each time.
    for _ in 0..7 {
        let read = state.read(&keys).unwrap();
        state.learn(pair.world.call(pair.client, read).unwrap()).unwrap();
        keys.iter().for_each(|key| drop(state.value(key)));
        state.write(keys[0].clone(), None);
        let began = pair.world.now;
        outcomes(pair.world.call(0, transact(pair.renewal())).unwrap());
        assert!(pair.world.now - began < MAX_LOCK_HOLD + ms(200));
        assert!(
            !state
                .has_committed(pair.world.call(pair.client, state.commit(true)).unwrap())
                .unwrap()
        );
    }
    assert_eq!(pair.values(), ["new"; 2]);
}

#[test]
fn a_read_does_not_wait_long_for_transactions_that_a_slow_clock_makes_old() {
    for (partition, wall_error) in iproduct!(PARTITIONS, [-900, -400, 0, 900]) {
        let mut pair = Pair::new(0, partition);
        pair.world.hosts[pair.client].clock.wall_error = wall_error;
        for _ in 0..10 {
            let writers = [pair.renewal()];
            outcomes(pair.world.call(pair.client, transact(pair.renewal())).unwrap());
            let read = pair.world.begin(0, retrieve(&pair.keys[1]), DEFAULT_TIMEOUT);
            pair.repeat_until(&writers, ms(100), |world| world.calls[read].end.is_some());
            assert_eq!(pair.world.result(read).unwrap().into_value().unwrap().0.unwrap(), "new");
            pair.world.run_for(ms(100));
        }
    }
}

#[test]
fn a_handover_gets_past_transactions_that_a_slow_clock_makes_old() {
    let mut pair = Pair::new(0, Partition::Ordered);
    pair.world.hosts[pair.client].clock.wall_error = -900;
    // Their other keys lie all over the ring, so that some part is prepared at every moment.
    let crowd = (0..40).map(|it| format!("{}/{it}", pair.keys[1])).collect_vec();
    let missing = |it: usize| Op::put(format!("key{:02}/no{it}", it % 24).into(), None);
    let writers =
        (0..).zip(&crowd).map(|(it, key)| vec![missing(it), put(key, "new")]).collect_vec();
    pair.repeat_until(&writers, secs(4), |world| {
        !crowd.iter().map(|key| world.map().process_of(key.as_bytes())).all_equal()
    });
}

#[test]
fn a_call_of_several_callers_gives_up_at_a_locked_key_without_an_effect() {
    let mut pair = Pair::new(0, Partition::Hash);
    pair.commit_by_half(pair.renewal());
    let (other, began) = (format!("{{{}}}other", pair.keys[1]), pair.world.now);
    let ops = vec![put(&other, "new"), put(&pair.keys[1], "newer")];
    let error = pair.world.call(pair.client, Call::Shared { ops, owner: None }).unwrap_err();
    assert!(met_locked_keys(&error), "{error}");
    assert!(pair.world.now - began < LOCK_PATIENCE + ms(200));
    pair.world.heal();
    assert_eq!(pair.values(), ["new"; 2]);
    assert_eq!(pair.world.value(0, retrieve(&other)), Ok(None));
}

#[test]
fn a_closure_that_cannot_reach_a_process_is_not_told_of_a_conflict() {
    let mut pair = Pair::new(0, Partition::Hash);
    let (mut state, keys) = (Interactive::default(), pair.keys.clone().map(Bytes::from));
    let read = state.read(&keys).unwrap();
    state.learn(pair.world.call(pair.client, read).unwrap()).unwrap();
    state.value(&keys[0]).unwrap();
    state.write(keys[1].clone(), None);
    (0..3).for_each(|host| pair.world.kill(host));
    pair.world.run_for(secs(1));
    let done = pair.world.call(pair.client, state.commit(true)).unwrap();
    assert!(!state.has_committed(done).unwrap());
    assert!(matches!(state.failure(), Error::Unavailable { .. }), "{}", state.failure());
}
