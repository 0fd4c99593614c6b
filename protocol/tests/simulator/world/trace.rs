//! What a run did: counters, a fingerprint, and on request every message and event.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use itertools::Itertools;
use ringkv_protocol::format::{Message, Rejection, Response, RingMap};
use ringkv_protocol::{GroupId, PeerId};

use super::{Counters, HostId, World};

pub struct Trace {
    pub counters: Counters,
    /// While set, every message is kept with its sender, those within a host too.
    pub messages: Option<Vec<(HostId, PeerId, Message)>>,
    /// While set, every event is kept.
    pub events: Option<Vec<String>>,
    pub last_packet_at: Duration,
    fingerprint: DefaultHasher,
    prints: bool,
}

impl Trace {
    pub(super) fn new() -> Self {
        Self {
            counters: Counters::new(),
            messages: None,
            events: None,
            last_packet_at: Duration::ZERO,
            fingerprint: DefaultHasher::new(),
            prints: std::env::var_os("RINGKV_TRACE").is_some(),
        }
    }

    pub fn count(&mut self, what: &'static str) {
        *self.counters.entry(what).or_default() += 1;
    }

    pub fn counted(&self, what: &str) -> u64 {
        self.counters.get(what).copied().unwrap_or(0)
    }

    /// Covers the time, the length and the start of everything that was sent.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint.finish()
    }

    pub(super) fn on_wire(&mut self, now: Duration, bytes: &[u8]) {
        (now, bytes.len(), &bytes[..bytes.len().min(64)]).hash(&mut self.fingerprint);
    }
}

/// A packet's kind, and nothing for other messages.
pub fn kind(message: &Message) -> &'static str {
    if let Message::Packet(_, packet) = message { packet.kind() } else { "" }
}

/// The map in one line: its members, and each group's seats.
pub fn describe(map: &RingMap) -> String {
    let members = map.in_id_order().map(|(_, member)| {
        format!("{} {}{}", member.name, member.state, if member.evicted { " evicted" } else { "" })
    });
    let plans = map.plans().map(|(group, plan)| {
        let seats = plan.seats.iter().map(|it| format!("{} {}", map.name_of(it.node), it.state));
        let group = if let GroupId::Process(id) = group { id.to_string() } else { "map".into() };
        format!("{group}: {}", seats.format(", "))
    });
    format!("epoch {}: {} | {}", map.epoch, members.format(", "), plans.format(" | "))
}

impl World {
    pub fn note(&mut self, host: HostId, text: impl FnOnce() -> String) {
        if self.trace.prints || self.trace.events.is_some() {
            let line = format!("{} {}", self.hosts[host].name, text());
            if self.trace.prints {
                println!("{:10.6} {line}", self.now.as_secs_f64());
            }
            self.trace.events.iter_mut().for_each(|events| events.push(line.clone()));
        }
    }

    pub(super) fn note_message(&mut self, host: HostId, to: PeerId, message: &Message) {
        match message {
            Message::Packet(_, packet) => {
                self.trace.last_packet_at = self.now;
                if let rare @ ("take over" | "strained" | "resigned" | "pre-vote refused"
                | "vote refused") = packet.kind()
                {
                    self.trace.count(rare);
                }
            }
            Message::Response(Response { result: Err(rejection), .. }) => match rejection {
                Rejection::Unknown => self.trace.count("writes given up by a replica"),
                Rejection::Forgotten(_) => self.trace.count("writes refused as forgotten"),
                Rejection::NoMajority => self.trace.count("refusals by a minority"),
                _ => {}
            },
            Message::Committed { map, .. } if map.epoch > self.map().epoch => {
                if map.version > self.map().version {
                    self.trace.count("versions raised");
                }
                self.note(host, || format!("commits {}", describe(map)));
            }
            _ => {}
        }
        if let Some(messages) = &mut self.trace.messages {
            messages.push((host, to, message.clone()));
        }
        if self.trace.prints && !matches!(message, Message::Heartbeat(_)) {
            let to = self.host_of(to).map_or("?", |to| &self.hosts[to].name);
            let (now, from) = (self.now.as_secs_f64(), &self.hosts[host].name);
            let text: String = format!("{message:?}").chars().take(330).collect();
            println!("{now:10.6}   {from} > {to} [{}] {text}", kind(message));
        }
    }
}
