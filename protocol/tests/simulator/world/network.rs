//! Links between hosts, and all that can happen to a message on one.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use bytes::Bytes;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, KEEP_ALIVE_EVERY, LINK_DEAD_AFTER};
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{Message, Op, Request, Work};
use ringkv_protocol::link::{Agreement, DialFailure, LinkEvent};
use ringkv_protocol::{PeerId, controller, node};

use super::{Event, HostId, World};

/// The chance of each mishap, for every message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub loss: f64,
    pub repeat: f64,
    /// A delayed message is overtaken by those behind it.
    pub delay: f64,
    pub longest_delay: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Drop,
    /// Until `World::release_held`.
    Hold,
}

type Rule = Box<dyn FnMut(HostId, HostId, &Message) -> Verdict>;

#[derive(Default)]
pub struct Network {
    pub weather: Weather,
    /// From the first host to the second, nothing gets through.
    pub cuts: BTreeSet<(HostId, HostId)>,
    /// Whether what meets a cut is held, as TCP would, or lost.
    pub cuts_hold: bool,
    /// The hosts that each name stands for.
    pub names: BTreeMap<String, Vec<HostId>>,
    rule: Option<Rule>,
    held: Vec<(Link, PeerId, Bytes)>,
}

/// One side of a link.
#[derive(Clone, Copy)]
pub(super) struct Link {
    id: u64,
    host: HostId,
    run: u64,
    heard_at: Duration,
    last_arrival: Duration,
    agreement: Agreement,
}

fn may_repeat(message: &Message) -> bool {
    match message {
        Message::Request(Request { work: Work::Look(_), .. }) => true,
        Message::Request(Request { work: Work::Prepare { .. }, .. }) => false,
        Message::Request(Request { work, .. }) => !work.ops().iter().any(Op::writes),
        _ => true,
    }
}

impl World {
    /// Decides the fate of each message between hosts, from its sender, its receiver and itself.
    pub fn set_rule(&mut self, rule: impl FnMut(HostId, HostId, &Message) -> Verdict + 'static) {
        self.network.rule = Some(Box::new(rule));
    }

    pub fn held(&self) -> usize {
        self.network.held.len()
    }

    pub fn release_held(&mut self) {
        for (link, from, bytes) in take(&mut self.network.held) {
            self.schedule_across(link, Duration::ZERO, Event::Arrive { from, bytes });
        }
    }

    /// Ends all cuts and the rule. What they held stays held.
    pub fn heal(&mut self) {
        self.network.cuts.clear();
        self.network.rule = None;
    }

    /// Cuts these hosts off from all the others, in both directions.
    pub fn isolate(&mut self, side: &[HostId]) {
        for other in (0..self.hosts.len()).filter(|other| !side.contains(other)) {
            self.network.cuts.extend(side.iter().flat_map(|&it| [(it, other), (other, it)]));
        }
    }

    pub fn break_link(&mut self, host: HostId, other: HostId) {
        let peer = self.hosts[other].peer();
        if self.hosts[host].is_running() {
            self.close_link(host, peer);
        }
    }

    fn is_open(&self, from: HostId, to: HostId) -> bool {
        !self.network.cuts.contains(&(from, to))
    }

    fn schedule_across(&mut self, link: Link, delay: Duration, event: Event) {
        if self.hosts[link.host].run.as_ref().is_some_and(|run| run.id == link.run) {
            self.schedule(link.host, delay, event);
        }
    }

    /// Hands the message back if there is no link, or the peer is too old for it.
    pub(super) fn transmit(
        &mut self,
        host: HostId,
        to: PeerId,
        mut it: Message,
    ) -> Option<Message> {
        let (from, arrival) = (self.hosts[host].peer(), self.now + self.micros(50..400));
        let Some(link) = self.hosts[host].running().post.links.get_mut(&to) else {
            return Some(it);
        };
        if !link.agreement.fit(&mut it) {
            return Some(it);
        }
        link.last_arrival = link.last_arrival.max(arrival);
        let (link, bytes) = (*link, encode(&it));
        self.trace.on_wire(self.now, &bytes);
        let verdict = match &mut self.network.rule {
            _ if self.network.cuts.contains(&(host, link.host)) => {
                if self.network.cuts_hold {
                    Verdict::Hold
                } else {
                    Verdict::Drop
                }
            }
            Some(rule) => rule(host, link.host, &it),
            None => Verdict::Pass,
        };
        let Weather { loss, repeat, delay, longest_delay } = self.network.weather;
        if verdict == Verdict::Hold {
            self.network.held.push((link, from, bytes));
        } else if verdict == Verdict::Drop || self.chance(loss) {
            self.trace.count("messages lost");
        } else {
            let in_order = link.last_arrival - self.now;
            let late = |world: &mut Self| in_order + longest_delay.mul_f64(world.rng.f64().powi(3));
            if self.chance(repeat) && may_repeat(&it) {
                self.trace.count("messages repeated");
                let delay = late(self);
                self.schedule_across(link, delay, Event::Arrive { from, bytes: bytes.clone() });
            }
            let delay = if self.chance(delay) { late(self) } else { in_order };
            self.schedule_across(link, delay, Event::Arrive { from, bytes });
        }
        None
    }

    pub(super) fn arrive(&mut self, host: HostId, from: PeerId, bytes: &[u8]) {
        let mut message: Message = decode(bytes).expect("what was encoded decodes");
        let version = self.hosts[host].program.version;
        assert!(message.since() <= version, "version {version} cannot decode {message:?}");
        if Agreement::new(version, version).admits(&mut message) {
            self.deliver(host, from, message);
        }
    }

    pub(super) fn reach(&mut self, host: HostId, addresses: BTreeMap<String, Option<PeerId>>) {
        self.hosts[host].running().dialler.want(addresses);
        self.dial(host);
    }

    pub(super) fn dial(&mut self, host: HostId) {
        let (now, run) = (self.now, self.hosts[host].running());
        let (due, next) = run.dialler.take_due(now, |peer| run.post.links.contains_key(&peer));
        if let Some(next) = next.filter(|&next| run.redial_at <= now || next < run.redial_at) {
            run.redial_at = next;
            self.schedule(host, next - now, Event::Redial);
        }
        for address in due {
            let delay = self.micros(500..3000);
            self.schedule(host, delay, Event::Dialled(address));
        }
    }

    pub(super) fn finish_dial(&mut self, host: HostId, address: String) {
        if let Some(hosts) = self.network.names.get(&address) {
            let (addresses, now) = (self.addresses_of(hosts), self.now);
            self.hosts[host].running().dialler.looked_up(&address, now);
            self.announce(host, LinkEvent::LookedUp { name: address, addresses });
            return self.dial(host);
        }
        let listener = self.hosts.iter().position(|it| it.address.as_ref() == Some(&address));
        let Some(other) = listener else { return self.fail_dial(host, address, None) };
        if !self.is_open(host, other) || !self.is_open(other, host) || self.hosts[other].is_paused()
        {
            return self.schedule(host, HANDSHAKE_PATIENCE, Event::DialTimedOut(address));
        }
        let rings = self.hosts[host].identity.ring.zip(self.hosts[other].identity.ring);
        if !self.hosts[other].is_running() {
            self.fail_dial(host, address, None);
        } else if other == host {
            self.fail_dial(host, address, Some(DialFailure::Myself));
        } else if rings.is_some_and(|(mine, theirs)| mine != theirs) {
            self.trace.count("other rings refused");
            self.fail_dial(host, address, Some(DialFailure::OtherRing));
        } else {
            let id = self.link_between(host, other).unwrap_or_else(|| self.next_serial());
            self.establish(other, host, id, None);
            self.establish(host, other, id, Some(address));
        }
    }

    /// The link's id, if both sides still have it.
    fn link_between(&self, host: HostId, other: HostId) -> Option<u64> {
        let side = |here: HostId, there: HostId| {
            Some(self.hosts[here].run.as_ref()?.post.links.get(&self.hosts[there].peer())?.id)
        };
        side(host, other).filter(|&id| side(other, host) == Some(id))
    }

    fn establish(&mut self, host: HostId, other: HostId, id: u64, dialled: Option<String>) {
        let (peer, run, now) = (self.hosts[other].peer(), self.hosts[other].running().id, self.now);
        if self.hosts[host].running().post.links.get(&peer).is_some_and(|old| old.id != id) {
            self.close_link(host, peer);
        }
        let agreement =
            Agreement::new(self.hosts[host].program.version, self.hosts[other].program.version);
        let here = self.hosts[host].running();
        let link = Link { id, host: other, run, heard_at: now, last_arrival: now, agreement };
        here.post.links.entry(peer).or_insert(link);
        here.dialled.extend(dialled.clone().map(|address| (address, peer)));
        self.announce(host, LinkEvent::Up { peer, dialled });
    }

    /// Without a refusal, nobody answered.
    pub(super) fn fail_dial(
        &mut self,
        host: HostId,
        address: String,
        refusal: Option<DialFailure>,
    ) {
        let failure = refusal.unwrap_or_else(|| DialFailure::Unreachable("no answer".into()));
        let now = self.now;
        if self.hosts[host].running().dialler.failed(&address, &failure, now) {
            self.announce(host, LinkEvent::DialFailed { address, failure });
        }
        self.dial(host);
    }

    /// Stands in for the empty frames that keep a link alive.
    pub(super) fn keep_alive(&mut self, host: HostId) {
        for (peer, link) in self.hosts[host].running().post.links.clone() {
            let heard = self.link_between(host, link.host) == Some(link.id)
                && self.is_open(link.host, host)
                && !self.hosts[link.host].is_paused();
            if heard {
                let links = &mut self.hosts[host].running().post.links;
                links.insert(peer, Link { heard_at: self.now, ..link });
            } else if self.now >= link.heard_at + LINK_DEAD_AFTER {
                self.trace.count("links timed out");
                self.close_link(host, peer);
            }
        }
        self.schedule(host, KEEP_ALIVE_EVERY, Event::KeepAlive);
    }

    pub(super) fn on_closed(&mut self, host: HostId, peer: PeerId, link: u64) {
        if self.hosts[host].running().post.links.get(&peer).is_some_and(|it| it.id == link) {
            self.close_link(host, peer);
        }
    }

    pub(super) fn close_link(&mut self, host: HostId, peer: PeerId) {
        let (now, run) = (self.now, self.hosts[host].running());
        let Some(link) = run.post.links.remove(&peer) else { return };
        for (address, _) in run.dialled.extract_if(.., |_, reached| *reached == peer) {
            run.dialler.closed(&address, now);
        }
        self.hang_up(host, link);
        self.announce(host, LinkEvent::Lost(peer));
        self.dial(host);
    }

    pub(super) fn hang_up(&mut self, host: HostId, link: Link) {
        if self.is_open(host, link.host) {
            let delay = link.last_arrival.saturating_sub(self.now) + self.micros(50..400);
            let closed = Event::Closed { peer: self.hosts[host].peer(), link: link.id };
            self.schedule_across(link, delay, closed);
        }
    }

    fn announce(&mut self, host: HostId, event: LinkEvent) {
        if let LinkEvent::Lost(peer) = event {
            self.schedule(host, Duration::ZERO, Event::Node(node::Input::LinkLost(peer)));
        }
        self.schedule(host, Duration::ZERO, Event::Controller(controller::Input::Link(event)));
    }
}
