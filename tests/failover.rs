//! One node of three fails, and the clients of the others get no error.

mod common;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use common::{COOKIE, Cluster, Counters, PATIENCE, Process, Writers, eventually};
use itertools::iproduct;
use ringkv::{Cookie, Error, Ring};

const NODES: [&str; 3] = ["a", "b", "c"];
const HASHED: &str = "--m 4 --redis 127.0.0.1:0";
const ORDERED: &str = "--m 4 --redis 127.0.0.1:0 --partition ordered --storage-factor 4";
/// With the counters beside them, these are more than a process of the ordered ring may hold.
const KEYS_OF_A_HEAP: usize = 8;

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Freeze,
}

async fn connect_to(address: &str) -> Ring {
    let connector = Ring::connector([address]).cookie(Cookie::new(COOKIE).unwrap());
    connector.timeout(PATIENCE / 2).connect().await.unwrap()
}

/// Piles keys up beside one counter after another and deletes them again, so that an ordered ring
/// splits and merges there.
async fn move_keys(ring: Ring, stop: Arc<AtomicBool>) -> Result<(), Error> {
    for heap in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let key = |heap: usize, item| format!("{}:{item}", Counters::key(7 * heap));
        for item in 0..KEYS_OF_A_HEAP {
            ring.store(key(heap + 2, item), "").await?;
            ring.delete(key(heap, item)).await?;
        }
    }
    Ok(())
}

async fn count_through(fault: Fault, flags: &str) {
    let mut cluster = Cluster::of(&NODES, flags);
    let ports = ["b", "c"].map(|name| cluster.process(name).word_after("Redis at "));
    let (ring, stop) = (connect_to(&cluster.address("b")).await, Arc::<AtomicBool>::default());
    let counters = Counters::start(&ports, Duration::ZERO);
    counters.await_all();
    cluster.settle();
    let status = ring.status().await.unwrap();
    let led = status.processes.iter().filter(|it| it.leader.as_deref() == Some("a"));
    assert!(led.filter_map(|it| it.keys).sum::<u64>() > 0, "a leads no counter: {status:?}");
    let mover = tokio::spawn(move_keys(ring, stop.clone()));
    counters.await_all();

    match fault {
        Fault::Kill => cluster.kill("a"),
        Fault::Freeze => cluster.pause("a"),
    }
    counters.await_all();
    match fault {
        Fault::Kill => drop(cluster.start("a", flags)),
        Fault::Freeze => cluster.resume("a"),
    }
    counters.await_all();
    stop.store(true, Ordering::Relaxed);
    mover.await.unwrap().unwrap();
    cluster.settle();
    counters.assert_exact();
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_stay_exact_through_a_kill() {
    count_through(Fault::Kill, HASHED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_stay_exact_through_a_freeze() {
    count_through(Fault::Freeze, HASHED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_stay_exact_through_a_kill_while_keys_move() {
    count_through(Fault::Kill, ORDERED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_stay_exact_through_a_freeze_while_keys_move() {
    count_through(Fault::Freeze, ORDERED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_library_controller_outlives_its_only_contact() {
    let mut cluster = Cluster::of(&NODES, HASHED);
    let ring = connect_to(&cluster.address("a")).await;
    let writers = Writers::start(&ring, "key");
    writers.await_more(100);
    cluster.kill("a");
    writers.await_more(200);
    let written = writers.stop().await;
    assert_eq!(written.errors, []);
    written.assert_kept(&ring).await;
}

#[test]
fn a_shell_outlives_its_only_contact() {
    let mut cluster = Cluster::of(&NODES, HASHED);
    let command = format!("shell --node {}", cluster.address("a"));
    let mut shell = Process::spawn(&mut cluster.command(&command));
    // A swap that is applied twice is refused the second time, which ends the shell.
    let (keys, rounds) = (32, 20);
    (0..keys).for_each(|key| shell.write_line(&format!("store {key} 0")));
    for (round, key) in iproduct!(0..rounds, 0..keys) {
        shell.write_line(&format!("cas {key} {} --expect {round}", round + 1));
    }
    eventually("it swaps", || (shell.stdout().lines().count() > keys).then_some(()));
    // The shell soon comes to a halt at the frozen node, which so dies with a swap under way.
    cluster.pause("a");
    let mut last = None;
    eventually("the shell halts", || {
        std::thread::sleep(Duration::from_millis(50));
        let printed = Some(shell.stdout().len());
        (std::mem::replace(&mut last, printed) == printed).then_some(())
    });
    cluster.kill("a");
    let answers = shell.feed(b"").finish().text();
    let found = iproduct!(0..rounds, 0..keys).map(|(round, _)| round.to_string());
    assert!(answers.lines().skip(keys).eq(found), "{answers}");
}
