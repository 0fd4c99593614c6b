//! Rings of the released program, upgraded in place. `tests/upgrade/run` builds both programs.

#[path = "../common/mod.rs"]
mod common;
mod load;
mod site;

use ringkv_protocol::format::Version;
use rustix::process::Signal;

use self::common::{Process, eventually};
use self::load::Ledger;
use self::site::Program::{self, Released, Upgraded};
use self::site::{FILLED, Site};

/// The answers that the clients get between any two changes.
const ANSWERS_BETWEEN: u64 = 5000;

impl Site {
    /// After a change of `node`, whose own clients may have seen errors.
    fn settle(&mut self, node: &str) -> Vec<(String, String)> {
        self.with(Upgraded).settle();
        self.load.await_more(ANSWERS_BETWEEN);
        self.load.take_errors_beside(node)
    }

    #[track_caller]
    fn settle_unnoticed(&mut self, node: &str) {
        assert_eq!(self.settle(node), [], "clients of other nodes noticed the change of {node}");
    }

    #[track_caller]
    fn join(&mut self, node: &str, program: Program) {
        self.start(node, program);
        self.attach_clients(node);
        self.settle_unnoticed(node);
    }

    #[track_caller]
    fn upgrade(&mut self, node: &str) {
        self.end(node, Some(Signal::TERM)).text();
        self.load.await_more(ANSWERS_BETWEEN);
        self.join(node, Upgraded);
    }

    #[track_caller]
    fn leave(&mut self, node: &str, asked_by: Program) {
        self.with(asked_by).run(&format!("leave {node}")).text();
        self.end(node, None).text();
        self.settle_unnoticed(node);
    }

    fn kill(&mut self, node: &str, then_run: Program) {
        self.end(node, Some(Signal::KILL));
        self.load.await_more(ANSWERS_BETWEEN);
        self.start(node, then_run);
        self.attach_clients(node);
        println!("killed {node}: {} errors at other nodes", self.settle(node).len());
    }

    #[track_caller]
    fn assert_versions(&mut self, ring: u32, released: &[&str]) {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        let old = nodes.filter(|it| it["version"] == 1 && it["program"] == "0.1.0");
        let mut old: Vec<_> = old.map(|it| it["name"].as_str().unwrap()).collect();
        old.sort();
        assert_eq!((&status["version"], &old[..]), (&ring.into(), released));
    }
}

fn upgrade_under_load(partition: &str) {
    let mut site = Site::released(partition);
    ["a", "b", "c"].into_iter().for_each(|node| site.attach_clients(node));
    site.settle_unnoticed("");
    site.assert_versions(1, &["a", "b", "c"]);

    // The founder leads the map, so a released leader steers the first changes.
    site.upgrade("b");
    site.join("d", Released);
    site.join("e", Upgraded);
    site.kill("b", Upgraded);
    site.kill("a", Released);
    site.leave("e", Released);
    site.upgrade("a");
    site.join("f", Released);
    site.join("g", Upgraded);
    site.kill("a", Upgraded);
    site.kill("c", Upgraded);
    site.leave("d", Upgraded);
    site.assert_versions(1, &["f"]);
    let status = site.with(Upgraded).run("status").text();
    assert!(status.contains("0.1.0 on f") && status.contains("waits for f."), "{status}");

    let mut shell = Process::spawn(&mut site.with(Released).command("shell"));
    shell.write_line("store across 1");
    eventually("the released controller is connected", || {
        shell.stdout().contains("no_value").then_some(())
    });
    site.end("f", Some(Signal::TERM)).text();
    eventually("the stopped node holds the version back", || {
        site.with(Upgraded).run("status").text().contains("waits for f (down).").then_some(())
    });
    site.load.await_more(ANSWERS_BETWEEN);
    site.join("f", Upgraded);
    site.assert_versions(Version::NEWEST.0.into(), &[]);
    assert_eq!(shell.feed(b"delete across\n").finish().text(), "no_value\n1");

    site.join("h", Upgraded);
    site.leave("g", Released);
    site.launch("late", Released);
    let refused = site.cluster.await_exit("late");
    assert!(refused.code == Some(1) && refused.stderr.contains("upgrade ringkv"), "{refused:?}");
    site.upgrade("a");

    let (ledger, nodes) = (site.load.stop(), ["a", "b", "c", "f", "h"]);
    let keys = site.assert_holds(&ledger);
    assert_released_controller_works(&mut site, keys);
    nodes.into_iter().for_each(|node| drop(site.end(node, Some(Signal::KILL))));
    site.launch("a", Released);
    site.cluster.await_exit("a").assert_error(1, "upgrade ringkv");
    nodes.into_iter().for_each(|node| site.launch(node, Upgraded));
    nodes.into_iter().for_each(|node| site.await_available(node));
    site.cluster.settle();
    site.assert_holds(&ledger);
    println!("{partition}: {} answers checked, {keys} keys kept", site.load.answers());
}

fn assert_released_controller_works(site: &mut Site, keys: usize) {
    let ring = site.with(Released);
    ring.settle();
    assert_eq!(ring.run("num-keys").text(), keys.to_string());
    assert_eq!(ring.run("first-key").text(), "key:1");
    assert_eq!(ring.run("range --prefix key: --limit 1").text(), "key:1\tvalue:1");
    assert_eq!(ring.run("retrieve key:2 --via 3").text(), "value:2");
    assert_eq!(ring.run("cas key:2 value:2 --expect value:2").text(), "value:2");
    assert_eq!(ring.run("node-list").text().split_whitespace().count(), 5);
    assert_eq!(ring.run("snapshot now.jsonl --json").json()["count"], keys);
    assert_eq!(ring.run("capacity a 2").text(), "a has capacity 2");
    ring.settle();
    assert_eq!(ring.run("status --json").json()["settled"], true);
}

#[test]
fn a_hashed_ring_is_upgraded_under_load() {
    upgrade_under_load("hash");
}

#[test]
fn an_ordered_ring_is_upgraded_under_load() {
    upgrade_under_load("ordered");
}

#[test]
fn released_folders_open_after_a_kill_in_the_middle_of_a_join() {
    // The joiner has its identity; it is admitted; it has some replicas; it has most of them.
    let moments =
        [None, Some(("is joining", 1)), Some(("is available", 1)), Some(("is available", 17))];
    for (partition, moment) in itertools::iproduct!(["hash", "ordered"], moments) {
        let mut site = Site::released(partition);
        site.launch("d", Released);
        eventually("the join has got that far", || match moment {
            None => site.cluster.path("ringkv-data/d/node.json").exists().then_some(()),
            Some((words, times)) => {
                (site.cluster.process("d").stderr().matches(words).count() >= times).then_some(())
            }
        });
        site.cluster.pause("d");
        let had_joined = site.cluster.process("d").stdout().contains("available");
        site.cluster.kill_all();
        assert!(!had_joined, "the kill came too late");

        ["a", "b", "c"].into_iter().for_each(|node| site.launch(node, Upgraded));
        ["a", "b", "c"].into_iter().for_each(|node| site.await_available(node));
        site.start("d", Upgraded);
        site.cluster.settle();
        site.assert_versions(Version::NEWEST.0.into(), &[]);
        assert_eq!(site.assert_holds(&Ledger::new()), FILLED);
    }
}
