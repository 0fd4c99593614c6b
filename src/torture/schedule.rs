//! Which faults come next. It depends on the seed alone.

use std::time::Duration;

use fastrand::Rng;

use super::network::Partition;
use super::timeline::GRACE;

/// The connections that partitions put on one side or the other.
pub const CLIENTS: [&str; 3] = ["client1", "client2", "client3"];
/// With fewer, losing one disk would lose a majority.
const FEWEST_NODES: usize = 3;

/// Faults that overlap, and are all over when the episode is. No two of them stop the same node.
#[derive(Debug, PartialEq)]
pub struct Episode {
    pub calm_before: Duration,
    pub change: Option<(Change, String)>,
    pub outages: Vec<(Outage, String, Span)>,
    pub partition: Option<(Partition, Span)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub after: Duration,
    pub lasts: Duration,
}

/// The ring settles before and after each, so at most one disk is missing at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Join,
    Leave,
    /// The node is killed and evicted, and then returns with its old folder.
    Evict {
        returns_early: bool,
    },
    /// The node is killed, and returns with an empty folder.
    Wipe,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    Kill,
    Terminate,
    Pause,
}

pub struct Schedule {
    rng: Rng,
    members: Vec<String>,
    names_used: usize,
    most_nodes: usize,
}

impl Episode {
    /// The node that returns as a new member.
    pub fn renewed(&self) -> Option<&String> {
        let (change, name) = self.change.as_ref()?;
        matches!(change, Change::Evict { .. } | Change::Wipe).then_some(name)
    }
}

impl Schedule {
    pub fn new(rng: Rng, nodes: usize, m: u32) -> Self {
        let members = (1..=nodes).map(node_name).collect();
        Self { rng, members, names_used: nodes, most_nodes: (nodes + 2).min(1 << m) }
    }

    pub fn members(&self) -> &[String] {
        &self.members
    }

    pub fn next_episode(&mut self) -> Episode {
        self.rng.shuffle(&mut self.members);
        let everyone = self.members.clone();
        let change = (self.rng.u8(..3) == 0).then(|| self.change());
        let mut others = everyone.clone();
        others.retain(|name| change.as_ref().is_none_or(|(_, changing)| changing != name));
        let (victims, is_partitioned) = match self.rng.u8(..10) {
            0 => (others.len(), false),
            1 | 2 => (2, false),
            3..=5 => (1, false),
            6 => (1, true),
            _ => (0, true),
        };
        let (all_at_once, shared_span) = (victims == others.len(), self.span());
        let outages = others.into_iter().take(victims).map(|name| match self.rng.u8(..5) {
            _ if all_at_once => (Outage::Kill, name, shared_span),
            0 | 1 => (Outage::Kill, name, self.span()),
            2 => (Outage::Terminate, name, self.span()),
            _ => (Outage::Pause, name, self.span()),
        });
        let outages = outages.collect();
        let partition = is_partitioned.then(|| (self.partition(everyone), self.span()));
        let mut calm_before = self.millis(200..1200);
        // A failover is judged only once the last fault's grace is over, so half of them wait.
        if victims + usize::from(is_partitioned) == 1 && calm_before.as_millis() >= 700 {
            calm_before += GRACE;
        }
        Episode { calm_before, change, outages, partition }
    }

    fn change(&mut self) -> (Change, String) {
        match self.rng.u8(..6) {
            0 | 1 if self.members.len() > FEWEST_NODES => (Change::Leave, self.members.remove(0)),
            0..=3 if self.members.len() < self.most_nodes => {
                self.names_used += 1;
                self.members.push(node_name(self.names_used));
                (Change::Join, node_name(self.names_used))
            }
            2 | 4 => (Change::Evict { returns_early: self.rng.bool() }, self.members[0].clone()),
            _ => (Change::Wipe, self.members[0].clone()),
        }
    }

    fn partition(&mut self, mut these: Vec<String>) -> Partition {
        self.rng.shuffle(&mut these);
        let mut those = these.split_off(self.rng.usize(1..these.len()));
        if those.len() > 1 && self.rng.u8(..4) == 0 {
            those.pop();
        }
        let mut clients = CLIENTS.map(String::from);
        self.rng.shuffle(&mut clients);
        let [here, there, _reaches_both] = clients;
        these.push(here);
        those.push(there);
        Partition { these, those, one_way: self.rng.u8(..3) == 0 }
    }

    /// Some end within a lease, most outlast an election, and some outlast a silent link.
    fn span(&mut self) -> Span {
        let lasts = match self.rng.u8(..8) {
            0 | 1 => 0..1000,
            2..=6 => 1000..3500,
            _ => 5000..7000,
        };
        Span { after: self.millis(0..400), lasts: self.millis(lasts) }
    }

    fn millis(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_millis(self.rng.u64(range))
    }
}

fn node_name(number: usize) -> String {
    format!("n{number}")
}
