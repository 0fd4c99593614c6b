//! A node: it hosts the replicas that the map seats on it, and shows them what the overlay knows.

mod census;
mod disk_watch;
mod hosting;
mod leaders;
mod life;
mod open;
mod overlay;
mod upgrade;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::census::Census;
use self::disk_watch::DiskWatch;
pub use self::disk_watch::Stalls;
use self::hosting::Hosted;
use self::leaders::NewLeaders;
use self::life::Life;
pub use self::open::open_replica;
pub use self::overlay::Overlay;
use crate::base::limits::WATCH_EVERY;
use crate::base::time::Moment;
use crate::format::{Contact, Message, Phase, Program, Report, RingMap, Summary};
use crate::group::replica;
use crate::ring::directory::Directory;
use crate::ring::view::{Condition, Health, View};
use crate::{Error, GroupId, PeerId, ReplicaId};

#[derive(Debug)]
pub enum Input {
    Message(PeerId, Message),
    LinkLost(PeerId),
    /// A replica has ended, and its name is free. `cause` says why, if it was not told to stop.
    ReplicaEnded {
        group: GroupId,
        cause: String,
    },
    /// Hand over and stop, without leaving.
    Stop,
    Timer,
}

/// To be carried out in order.
#[derive(Debug)]
pub enum Effect {
    Send(PeerId, Message),
    /// Close a link that neither end has a use for.
    HangUp(PeerId),
    /// What the replicas see from now on.
    Publish(Arc<View>),
    /// A data write: it must be durable no later than the data writes that follow it.
    SaveMap(Arc<RingMap>),
    /// Have the log and the store each fsync something, to see how long that takes.
    ProbeDisk,
    Start(GroupId, ReplicaId),
    /// The replica gets no more inputs, and ends after those that it has. Nobody waits for that.
    Stop(GroupId),
    /// End a replica that was told to stop, and has not.
    Kill(GroupId),
    /// Delete all that the disk has of a replica that has ended.
    Delete(ReplicaId),
    Tell(GroupId, replica::Input),
    /// The node is available, and has caught up as far as it can.
    Ready,
    Finish(Result<Ending, Error>),
}

/// Why a node stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It was told to stop. It is still a member, and resumes from its folder.
    Stopped,
    /// It left the ring, and others hold its data.
    Left,
    /// The ring gave it up for dead. Started again, it joins as a new member.
    Evicted,
}

/// What a node can see without asking.
pub trait Surroundings {
    /// `None` while the replica is not running.
    fn summary(&self, group: GroupId) -> Option<Summary>;
    /// The nodes and controllers to which there is a link.
    fn linked(&self) -> Vec<PeerId>;
    /// The length of its data folder.
    fn bytes_on_disk(&self) -> u64 {
        0
    }
    /// For how long its disk has been at the work in hand.
    fn stalls(&self) -> Stalls {
        Stalls::default()
    }
}

pub struct Context<'a> {
    pub now: Moment,
    pub surroundings: &'a dyn Surroundings,
    pub effects: &'a mut Vec<Effect>,
}

impl Context<'_> {
    fn send(&mut self, to: PeerId, message: Message) {
        self.effects.push(Effect::Send(to, message));
    }
}

pub struct Node {
    me: PeerId,
    program: Program,
    state_version_at: Moment,
    overlay: Overlay,
    life: Life,
    census: Census,
    disk: DiskWatch,
    new_leaders: NewLeaders,
    hosted: BTreeMap<GroupId, Hosted>,
    /// Whether some replica has lost its seat and still runs.
    retiring: bool,
    published: Option<Arc<View>>,
    /// The overlay's count of changes when the health was last compared with the published one.
    compared_at: u64,
    wake_at: Moment,
}

impl Node {
    /// `map` is the one on disk.
    pub fn new(
        cx: &mut Context<'_>,
        me: PeerId,
        program: Program,
        contact: Contact,
        map: Arc<RingMap>,
    ) -> Self {
        let mut node = Self {
            me,
            program,
            state_version_at: cx.now,
            overlay: Overlay::new(cx.now, me, contact, map),
            life: Life::new(cx.now),
            census: Census::default(),
            disk: DiskWatch::new(cx.now),
            new_leaders: NewLeaders::default(),
            hosted: BTreeMap::new(),
            retiring: false,
            published: None,
            compared_at: 0,
            wake_at: cx.now,
        };
        node.handle(cx, Input::Timer);
        node
    }

    pub fn wake_at(&self) -> Moment {
        self.wake_at
    }

    pub fn directory(&self) -> &Directory {
        self.overlay.directory()
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Message(from, message) => self.on_message(cx, from, message),
            Input::LinkLost(peer) => self.overlay.on_link_lost(peer, cx.now),
            Input::ReplicaEnded { group, cause } => self.on_replica_ended(cx, group, &cause),
            Input::Stop => self.stop(cx),
            Input::Timer => {}
        }
        self.overlay.review(cx);
        self.disk.look(cx);
        self.publish(cx);
        if self.retiring {
            self.host(cx);
        }
        self.advance_life(cx);
        self.publish(cx);
        self.overlay.announce(cx, self.phase());
        self.new_leaders.announce(cx, self.me);
        self.take_census(cx);
        self.state_version(cx);
        let due = self
            .census
            .due_at
            .into_iter()
            .chain(self.new_leaders.due_at)
            .fold(self.overlay.wake_at(), Moment::min);
        let watching = self.retiring || self.life.is_watching();
        self.wake_at = if watching { due.min(cx.now + WATCH_EVERY) } else { due };
    }

    fn on_message(&mut self, cx: &mut Context<'_>, from: PeerId, message: Message) {
        match message {
            Message::Committed { map, by_leader } if from == self.me => {
                let before = self.directory().map.clone();
                self.overlay.learn(cx, map.into());
                if by_leader {
                    // Sent before they ask, as every step of a move waits for it.
                    let (news, members) =
                        (self.directory().news_since(before.epoch), &self.directory().map.members);
                    for node in cx.surroundings.linked() {
                        // A node that has left waits for this very map.
                        if members.contains_key(&node) || before.members.contains_key(&node) {
                            cx.send(node, Message::News(news.clone()));
                        }
                    }
                }
            }
            Message::WantReport { call, epoch } => {
                if epoch < self.directory().map.epoch {
                    cx.send(from, Message::News(self.directory().news_since(epoch)));
                }
                let (report, program) = (self.report(cx), Box::new(self.program.clone()));
                let behind = report.replicas.iter().filter(|it| it.lag.is_behind);
                let behind = behind.map(|it| it.replica).collect();
                let (bytes_on_disk, ailment) =
                    (cx.surroundings.bytes_on_disk(), self.disk.ailment());
                cx.send(
                    from,
                    Message::ProgramReport {
                        call,
                        report,
                        program,
                        behind,
                        bytes_on_disk,
                        ailment,
                    },
                );
            }
            Message::Elected(group) if from == self.me => self.new_leaders.add(group, cx.now),
            Message::Released => self.life.release(from),
            other => self.overlay.on_message(cx, from, other),
        }
    }

    fn condition(&self) -> Condition {
        Condition {
            is_stopping: self.life.phase() != Phase::Serving,
            is_deaf: self.overlay.is_deaf(),
            ailment: self.disk.ailment(),
        }
    }

    /// A node that is unfit to lead hands over as if it were stopping, which every version knows.
    fn phase(&self) -> Phase {
        let is_fit = self.condition() == Condition::default();
        self.life.phase().max(if is_fit { Phase::Serving } else { Phase::HandingOver })
    }

    fn report(&self, cx: &Context<'_>) -> Report {
        Report {
            epoch: self.directory().map.epoch,
            links: self.overlay.links().collect(),
            replicas: self.summaries(cx).flatten().collect(),
        }
    }

    fn summaries(&self, cx: &Context<'_>) -> impl Iterator<Item = Option<Summary>> {
        self.hosted.keys().map(|&group| cx.surroundings.summary(group))
    }

    /// Shows the replicas what has changed, if anything has.
    fn publish(&mut self, cx: &mut Context<'_>) {
        let (directory, condition) = (self.overlay.directory(), self.condition());
        let own = Health::Up { phase: self.phase(), epoch: directory.map.epoch };
        let current =
            self.published.as_ref().filter(|it| it.directory.digest() == directory.digest());
        let compared_at = std::mem::replace(&mut self.compared_at, self.overlay.changes());
        let is_calm =
            compared_at == self.compared_at && current.is_some_and(|it| it.own == condition);
        if current.is_some_and(|old| is_calm && old.health.get(&self.me) == Some(&own)) {
            return;
        }
        let health: BTreeMap<_, _> = self.overlay.health().chain([(self.me, own)]).collect();
        match current {
            Some(old) if old.health == health && old.own == condition => return,
            Some(_) => {}
            None => {
                let epoch = self.published.as_ref().map_or(0, |old| old.map().epoch);
                cx.send(self.me, Message::News(directory.news_since(epoch)));
            }
        }
        let view =
            Arc::new(View { me: self.me, directory: directory.clone(), health, own: condition });
        cx.effects.push(Effect::Publish(view.clone()));
        let old = self.published.replace(view.clone());
        if let Some(old) = &old {
            self.tell_replicas(cx, old, &view);
        }
        if old.is_none_or(|old| old.map().epoch != view.map().epoch) {
            self.host(cx);
        }
    }
}
