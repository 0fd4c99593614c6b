//! What must come to hold once the faults have stopped.

use std::time::Duration;

use itertools::Itertools;
use ringkv_protocol::base::limits::{CHECKPOINT_AFTER, QUIET_AFTER, RECORD_UNWATCHED_FOR};
use ringkv_protocol::format::codec::decode;
use ringkv_protocol::format::{Expiring, Version};
use ringkv_protocol::format::{Keyspace, Plan};
use ringkv_protocol::{GroupId, Placement, ProcessId, State};

use super::{World, describe, ms, secs};

/// That of a call with the default timeout.
const SESSIONS_LAPSE_WITHIN: Duration = secs(15);

const DEADLINE_ROW: u8 = 1;

impl World {
    /// Waits until every member runs, every move is done, and every target leader leads.
    pub fn settle(&mut self) {
        self.settle_while(|_| {});
    }

    /// `tend` is called every little while.
    pub fn settle_while(&mut self, mut tend: impl FnMut(&mut Self)) {
        let deadline = self.now + secs(60);
        while let Some(why) = self.why_unsettled() {
            assert!(self.now < deadline, "the ring does not settle: {why}\n{}", self.report());
            tend(self);
            self.run_for(ms(50));
        }
        self.check_cone();
        self.check_intervals();
    }

    pub fn report(&self) -> String {
        let hosts = self.nodes().into_iter().map(|host| {
            let host = &self.hosts[host];
            let summaries = host.groups().into_iter().filter_map(|group| host.summary(group));
            let replicas = summaries.map(|it| {
                let role = if it.leads { "leads" } else { "follows" };
                format!("{} {role} in term {} at {}", it.group, it.term, it.applied)
            });
            let epoch = host.view().map(|view| view.map().epoch);
            format!("{} {:?}, epoch {epoch:?}: {}", host.name, host.ending, replicas.format("; "))
        });
        format!("{}\n{}", describe(self.map()), hosts.format("\n"))
    }

    fn why_unsettled(&self) -> Option<String> {
        let is_level = |(group, plan): &(GroupId, &Plan)| {
            let summary = |node| self.hosts[self.host_of(node)?].summary(*group);
            plan.seats.iter().all(|seat| summary(seat.node).is_some_and(|it| it.caught_up))
        };
        let lagging = || self.map().plans().find(|it| !is_level(it));
        let left = || Some(self.map().handovers_left(|it| self.keys_of(it))).filter(|&it| it > 0);
        self.why_moving()
            .or_else(|| Some(format!("a replica of {} lags", lagging()?.0)))
            .or_else(|| Some(format!("{} handovers are left: {:?}", left()?, self.map().intervals)))
    }

    /// What must end even while calls go on: starts, moves, transfers, and catching up.
    pub fn why_moving(&self) -> Option<String> {
        let map = self.map();
        for host in self.nodes().into_iter().map(|host| &self.hosts[host]) {
            let ours = host.identity.ring.is_none_or(|ring| ring == map.ring);
            if host.is_running() && ours && !map.members.contains_key(&host.peer()) {
                return Some(format!("{} runs, and is no member", host.name));
            }
        }
        for (&node, member) in &map.members {
            let host = self.host_of(node).map(|host| &self.hosts[host]);
            let current = host.is_some_and(|host| {
                host.is_ready() && host.view().is_some_and(|view| view.map().epoch == map.epoch)
            });
            if !current || member.state != State::Available {
                return Some(format!("{} is {}, or behind", member.name, member.state));
            }
        }
        let is_newer = |&node| {
            self.host_of(node).is_some_and(|it| self.hosts[it].program.version > map.version)
        };
        if map.members.keys().all(is_newer) {
            return Some("the version has not risen".into());
        }
        for (group, plan) in map.plans() {
            let summary = |node| self.hosts[self.host_of(node)?].summary(group);
            let leader = summary(plan.target[0]).filter(|it| it.leads);
            let follows = |node| {
                let pair = summary(node).zip(leader);
                pair.is_some_and(|(it, leader)| !it.lag.is_behind && it.term == leader.term)
            };
            if plan.steps_left() > 0 || !plan.seats.iter().all(|seat| follows(seat.node)) {
                return Some(format!("{group} is moving, or lacks its leader"));
            }
        }
        None
    }

    pub fn keys_of(&self, process: ProcessId) -> Option<u64> {
        let group = GroupId::Process(process);
        Some(self.hosts[self.leader(group)?].summary(group)?.keys)
    }

    /// S16: a node leads from its own id up to the next node's.
    fn check_cone(&self) {
        let map = self.map();
        let nodes = map.hosts();
        if map.settings.placement != Placement::Cone
            || !nodes.iter().map(|it| it.capacity).all_equal()
        {
            return;
        }
        for process in 0..map.settings.processes() {
            let before = nodes.iter().rfind(|node| node.id <= process).or(nodes.last());
            let leader = self.leader(GroupId::Process(process)).map(|it| self.hosts[it].peer());
            assert_eq!(leader, before.map(|it| it.node), "S16: process {process} is led elsewhere");
        }
    }

    /// With no calls, a settled ring stops all of its groups' timers and traffic. By then each
    /// replica has saved the same state, and nothing is left on disk of those that are gone.
    pub fn check_rest(&mut self) {
        let deadline = self.now + SESSIONS_LAPSE_WITHIN + 3 * CHECKPOINT_AFTER;
        while self.replicas_have_work()
            || self.has_unseated_replicas()
            || self.hosts.iter().any(|host| host.disk.is_busy())
            || self.now < self.trace.last_packet_at + QUIET_AFTER
        {
            assert!(self.now < deadline, "the ring does not go quiet\n{}", self.report());
            self.run_for(ms(500));
        }
        let map = self.map();
        let disk = |node| &self.hosts[self.host_of(node).expect("members have hosts")].disk;
        let mut has_collections = false;
        for (group, plan) in map.plans() {
            let saved = plan.seats.iter().map(|it| &disk(it.node).data[&it.replica].checkpoint);
            let saved = saved.dedup().exactly_one().ok().and_then(Option::as_ref);
            let saved =
                saved.unwrap_or_else(|| panic!("{group} rests unevenly\n{}", self.report()));
            let seats = plan.seats.iter().map(|seat| seat.replica).sorted().collect_vec();
            assert_eq!(saved.membership.voters, seats, "the voters of {group} are not its seats");
            if group != GroupId::Map {
                let keyspace = decode::<Keyspace>(&saved.service).unwrap();
                let rows =
                    disk(plan.seats[0].node).data[&plan.seats[0].replica].rows.0.lock().unwrap();
                has_collections |= super::collections::check_rows(group, &rows);
                let deadlines = rows.keys().filter(|row| row[0] == DEADLINE_ROW);
                let deadlines =
                    deadlines.map(|row| u64::from_be_bytes(row[1..9].try_into().unwrap()));
                let (keys, deadlines) =
                    (deadlines.clone().count() as u64, deadlines.map(u128::from).sum());
                if map.version > Version::FIRST {
                    assert_eq!(keyspace.expiring(), Expiring { keys, deadlines }, "in {group}");
                }
                assert_eq!(keyspace.receipts(), 0, "{group} rests with receipts");
                assert_eq!(keyspace.transactions(), (0, 0), "{group} rests with transactions");
                assert_eq!(
                    keyspace.rules().version,
                    map.version,
                    "{group} follows other rules than the ring"
                );
            }
        }
        for &node in map.members.keys() {
            let seated = map.seats_on(node).map(|(_, seat)| seat.replica).sorted();
            let stored = disk(node).data.keys().merge(disk(node).logs.keys()).dedup();
            assert!(stored.copied().eq(seated), "{} keeps a gone replica", map.name_of(node));
            let host = self.host_of(node).expect("members have hosts");
            self.check_memory_at_rest(host);
        }
        if has_collections {
            self.trace.count("rows of collections checked");
        }
    }

    /// One stays for as long as its views are open, and its node looks only now and then.
    fn has_unseated_replicas(&self) -> bool {
        let mut running = self.hosts.iter().filter(|host| host.is_running());
        running.any(|host| {
            host.run.as_ref().is_some_and(|run| !run.post.stopping.is_empty())
                || host
                    .groups()
                    .into_iter()
                    .any(|it| self.map().plan(it).seat_on(host.peer()).is_none())
        })
    }

    fn replicas_have_work(&self) -> bool {
        self.hosts.iter().any(|host| {
            // The end of a history that nobody watches is minutes away, and has a scenario.
            let is_soon = |at| host.clock.time_of(at) < self.now + RECORD_UNWATCHED_FOR / 2;
            host.run.iter().flat_map(|run| run.post.replicas.values()).any(|actor| {
                actor.has_turn
                    || actor.machine.as_ref().is_none_or(|it| it.wake_at().is_some_and(is_soon))
            })
        })
    }
}
