//! A machine, with what outlasts its program and what does not.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ringkv_protocol::base::memory::{Charge, Memory, Use};
use ringkv_protocol::base::pace::Pace;
use ringkv_protocol::controller::Controller;
use ringkv_protocol::format::{Identity, Program, Summary};
use ringkv_protocol::launch::Launch;
use ringkv_protocol::link::Dialler;
use ringkv_protocol::node::{Ending, Node, Stalls, Surroundings};
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{Error, GroupId, PeerId, ProcessId};

use super::clock::{Alarm, Clock};
use super::disk::{Disk, Writer};
use super::network::Link;
use super::replicas::Actor;
use super::{Event, Token};

/// A place in `World::hosts`.
pub type HostId = usize;

pub struct Host {
    pub name: String,
    /// `None` for a client, which runs only a controller.
    pub address: Option<String>,
    pub id: Option<ProcessId>,
    pub capacity: Option<f64>,
    /// An older one is these same machines, held to its version.
    pub program: Program,
    /// If set, its next start is killed after this many steps.
    pub steps_to_live: Option<usize>,
    pub clock: Clock,
    pub identity: Identity,
    pub disk: Disk,
    pub(super) run: Option<Run>,
    /// How its latest run ended, unless that was a crash.
    pub ending: Option<Result<Ending, Error>>,
}

/// One run of the program.
pub(super) struct Run {
    pub id: u64,
    pub seeds: Vec<String>,
    pub controller: Controller<Token>,
    pub controller_alarm: Alarm,
    /// Set while the start waits for a call or a pause.
    pub launch: Option<Launch>,
    pub node: Option<Node>,
    pub node_alarm: Alarm,
    pub ready: bool,
    pub view: Option<Arc<View>>,
    pub post: Post,
    pub memory: Memory,
    pub other_work: Vec<(Use, Charge)>,
    pub pace: Pace,
    pub dialler: Dialler,
    pub redial_at: Duration,
    /// Whom each address that it dialled has led to, while that link lasts.
    pub dialled: BTreeMap<String, PeerId>,
    pub paused_since: Option<Duration>,
    pub held: Vec<Event>,
}

#[derive(Default)]
pub(super) struct Post {
    pub replicas: BTreeMap<GroupId, Actor>,
    /// The actors that have been told to stop, and have not ended.
    pub stopping: BTreeMap<GroupId, Writer>,
    pub links: BTreeMap<PeerId, Link>,
    pub stalls: Stalls,
}

impl Surroundings for Post {
    fn summary(&self, group: GroupId) -> Option<Summary> {
        self.replicas.get(&group)?.summary
    }

    fn stalls(&self) -> Stalls {
        self.stalls
    }

    fn linked(&self) -> Vec<PeerId> {
        self.links.keys().copied().collect()
    }
}

impl Host {
    pub fn peer(&self) -> PeerId {
        self.identity.node
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    pub fn is_paused(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.paused_since.is_some())
    }

    pub fn is_ready(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.ready)
    }

    pub fn view(&self) -> Option<&View> {
        self.run.as_ref()?.view.as_deref()
    }

    pub fn is_sick(&self) -> bool {
        self.view().is_some_and(|view| view.own.ailment.is_some())
    }

    pub fn summary(&self, group: GroupId) -> Option<Summary> {
        self.run.as_ref()?.post.summary(group)
    }

    pub fn groups(&self) -> Vec<GroupId> {
        self.run.iter().flat_map(|run| run.post.replicas.keys().copied()).collect()
    }

    pub fn linked(&self) -> Vec<PeerId> {
        self.run.as_ref().map(|run| run.post.linked()).unwrap_or_default()
    }

    pub(super) fn running(&mut self) -> &mut Run {
        self.run.as_mut().expect("the host runs")
    }
}
