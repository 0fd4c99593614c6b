//! Which faults were in force when, and so which clients a ring could have served.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::network::Partition;

/// A fault counts for this long after its end, while links are made and replicas catch up.
pub const GRACE: Duration = Duration::from_secs(2);
/// Longer than any call that is judged, and its grace.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// Killed, stopped or paused; or evicted or wiped, until its copies are rebuilt.
    Down(String),
    /// The node is parted from all other nodes, both ways or one. So are the clients `beside` it.
    CutOff { node: String, beside: Vec<String> },
    /// Any other partition. It leaves some nodes unable to reach others that work.
    Split,
    /// A join or a leave, which costs no process a copy.
    Move,
}

#[derive(Default)]
pub struct Timeline(RefCell<Vec<Period>>);

struct Period {
    fault: Fault,
    began: Instant,
    ended: Option<Instant>,
}

impl Fault {
    /// What a partition amounts to in a ring of these nodes. A cut does not hold back the calls
    /// of a `renewed` node, which returns with an identity that the proxies do not know.
    pub fn of(partition: &Partition, nodes: &[String], renewed: Option<&String>) -> Self {
        let Partition { these, those, .. } = partition;
        let cut_off = |side: &[String], other_side: &[String]| {
            let node = nodes.iter().filter(|it| !other_side.contains(it)).exactly_one().ok()?;
            let beside = side.iter().filter(|&it| it != node).cloned().collect();
            (Some(node) != renewed).then(|| Self::CutOff { node: node.clone(), beside })
        };
        cut_off(these, those).or_else(|| cut_off(those, these)).unwrap_or(Self::Split)
    }
}

impl Timeline {
    /// Call it before the fault is done, and [`Self::end`] once it is undone.
    pub fn begin(&self, fault: &Fault, now: Instant) {
        let mut periods = self.0.borrow_mut();
        periods.retain(|it| it.ended.is_none_or(|ended| now < ended + REMEMBERED_FOR));
        periods.push(Period { fault: fault.clone(), began: now, ended: None });
    }

    pub fn end(&self, fault: &Fault, now: Instant) {
        for period in self.0.borrow_mut().iter_mut().filter(|it| it.fault == *fault) {
            period.ended.get_or_insert(now);
        }
    }

    /// The faults that were in force at any time of a call.
    pub fn during(&self, start: Instant, end: Instant) -> Vec<Fault> {
        self.overlapping(start, end, Duration::ZERO)
    }

    /// Whether all that troubled a call was one node, and the client could reach the others.
    /// Faults that follow each other within the call count as if they had come together.
    pub fn spares(&self, client: &str, start: Instant, end: Instant) -> bool {
        let mut missing = Vec::new();
        for fault in self.overlapping(start, end, GRACE) {
            match fault {
                Fault::Split => return false,
                Fault::CutOff { beside, .. } if beside.iter().any(|it| it == client) => {
                    return false;
                }
                Fault::Down(node) | Fault::CutOff { node, .. } => missing.push(node),
                Fault::Move => {}
            }
        }
        missing.iter().all_equal()
    }

    fn overlapping(&self, start: Instant, end: Instant, grace: Duration) -> Vec<Fault> {
        let overlaps =
            |it: &&Period| it.began <= end && it.ended.is_none_or(|ended| start <= ended + grace);
        self.0.borrow().iter().filter(overlaps).map(|it| it.fault.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(names: &str) -> Vec<String> {
        names.split_whitespace().map(Into::into).collect()
    }

    fn partition(these: &str, those: &str, renewed: Option<&str>) -> Fault {
        let partition = Partition { these: names(these), those: names(those), one_way: false };
        Fault::of(&partition, &names("a b c d"), renewed.map(String::from).as_ref())
    }

    #[test]
    fn a_node_is_cut_off_only_if_it_is_parted_from_all_others() {
        let cut_off = Fault::CutOff { node: "a".into(), beside: names("near") };
        assert_eq!(partition("a near", "b c d far", None), cut_off);
        assert_eq!(partition("b c d far", "a near", None), cut_off);
        assert_eq!(partition("a near", "b c far", None), Fault::Split);
        assert_eq!(partition("a b near", "c d far", None), Fault::Split);
        assert_eq!(partition("a near", "b c d far", Some("a")), Fault::Split);
    }

    #[test]
    fn a_partition_spares_only_the_clients_that_reach_all_but_one_node() {
        let (timeline, now) = (Timeline::default(), Instant::now());
        let spared = || ["near", "far", "neither"].map(|it| timeline.spares(it, now, now));
        timeline.begin(&Fault::Move, now);
        assert_eq!(spared(), [true, true, true]);
        timeline.begin(&partition("a near", "b c d far", None), now);
        timeline.begin(&Fault::Down("a".into()), now);
        assert_eq!(spared(), [false, true, true]);
        timeline.begin(&Fault::Split, now);
        assert_eq!(spared(), [false, false, false]);
    }

    #[test]
    fn a_second_missing_node_spares_nobody_until_the_first_has_had_its_grace() {
        let (timeline, zero) = (Timeline::default(), Instant::now());
        let at = |seconds| zero + Duration::from_secs(seconds);
        let [a, b] = ["a", "b"].map(|node| Fault::Down(node.into()));
        timeline.begin(&a, at(1));
        timeline.end(&a, at(4));
        timeline.begin(&b, at(5));
        assert!(timeline.spares("client", at(0), at(4)));
        assert!(!timeline.spares("client", at(3), at(5)));
        assert!(!timeline.spares("client", at(4) + GRACE, at(9)));
        assert!(timeline.spares("client", at(5) + GRACE, at(9)));
        assert_eq!(timeline.during(at(0), at(0)), []);
        assert_eq!(timeline.during(at(5), at(6)), [b]);
    }
}
