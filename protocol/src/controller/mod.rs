//! A controller: it finds each request's leader, tries again what is safe to, and keeps deadlines.

mod bootstrap;
mod bulletins;
mod calls;
mod connecting;
mod contacts;
mod doubt;
mod failover;
mod job;
mod links;
mod merge;
mod report;
mod scans;
mod session;
mod survey;
mod transactions;
mod waits;
mod walk;
pub mod watches;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use self::bootstrap::Bootstrap;
use self::bulletins::Bulletins;
use self::calls::Pending;
use self::contacts::Contacts;
use self::links::NodeLinks;
pub use self::scans::ScanStep;
use self::scans::Scans;
use self::session::Session;
use self::survey::{Details, Survey, Wanted};
use self::transactions::Transactions;
pub use self::transactions::{Interactive, Locks, Transact, Transacted, batch};
use self::waits::Waits;
use self::walk::Walk;
use self::watches::{Item, WatchStep, Watches};
use crate::base::limits::{MAX_CALLS, MAX_TIMEOUT};
use crate::base::time::{Moment, Now, WallMillis, earliest};
use crate::format::{
    Admin, Entry, Message, News, Op, Outcome, Phase, Program, Question, Refusal, Reply, RingMap,
    Tally, Topic, Version, Wait,
};
use crate::link::LinkEvent;
use crate::ring::directory::Directory;
use crate::ring::status::Status;
use crate::{Error, GroupId, PeerId, ProcessId};

#[derive(Clone, Debug)]
pub enum Call {
    /// Waits for one of the seeds to answer.
    Connect,
    /// The same for an empty node, which from now on also meets others. Once so many have met, one
    /// of them gets [`Done::Chosen`].
    Bootstrap(u32),
    /// Operations on one process, run in order with nothing in between. Without `owner`, the
    /// first key decides.
    Keyed {
        ops: Vec<Op>,
        owner: Option<ProcessId>,
        via: Option<ProcessId>,
    },
    /// The same for several callers. It fails after one wait for a locked key, so that those who
    /// do not need that key can go on.
    Shared {
        ops: Vec<Op>,
        owner: Option<ProcessId>,
    },
    Transact(Box<Transact>),
    /// Answered by a single wave from `via`, which holds no writer.
    Question {
        question: Question,
        via: Option<ProcessId>,
    },
    /// Answered as of one instant.
    Cut {
        question: Question,
        via: Option<ProcessId>,
    },
    Scan(u64, ScanStep),
    Admin(Admin),
    Status,
    /// Gives the map if the ring's version has the feature. Otherwise it is refused, with the
    /// names of the nodes that the ring waits for.
    Require(Feature),
    /// Ends when the key may have what is awaited. It must be followed by [`Call::EndWait`].
    Wait(Box<Wait>),
    /// Ends the waits with this id, and their turns.
    EndWait {
        id: u64,
        keys: Vec<Bytes>,
    },
    /// Tells every node that is up. Only one may be under way.
    Announce(Vec<Topic>),
    Watch(u64, WatchStep),
}

/// Something that a ring can do from some version on.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    pub name: &'static str,
    pub since: Version,
}

pub const COLLECTIONS: Feature =
    Feature { name: "a command on collections or scripts", since: Version::SECOND };

#[derive(Debug)]
pub enum Done {
    Reply(Reply),
    Status(Box<Status>),
    Entries {
        entries: Vec<Entry>,
        more: bool,
    },
    Transacted(Transacted),
    /// What each node made of a bulletin.
    Heard(BTreeMap<PeerId, Vec<Outcome>>),
    Items(Vec<Item>),
    /// This node is to make the ring.
    Chosen,
}

impl Done {
    /// The outcomes of a keyed call, and the processes that it passed.
    pub fn into_outcomes(self) -> Result<(Vec<Outcome>, Vec<ProcessId>), Error> {
        match self {
            Self::Reply(Reply::Outcomes { outcomes, path }) => Ok((outcomes, path)),
            _ => Err(Self::mismatch()),
        }
    }

    /// What the key of a call with one operation held, and the processes that the call passed.
    pub fn into_value(self) -> Result<(Option<Bytes>, Vec<ProcessId>), Error> {
        let (mut outcomes, path) = self.into_outcomes()?;
        match outcomes.pop() {
            Some(Outcome::Value(value)) => Ok((value, path)),
            Some(Outcome::Refused(Refusal::WrongType)) => Err(Error::WrongType),
            _ => Err(Self::mismatch()),
        }
    }

    pub fn into_transacted(self) -> Result<Transacted, Error> {
        match self {
            Self::Transacted(transacted) => Ok(transacted),
            _ => Err(Self::mismatch()),
        }
    }

    pub fn into_heard(self) -> Result<BTreeMap<PeerId, Vec<Outcome>>, Error> {
        match self {
            Self::Heard(heard) => Ok(heard),
            _ => Err(Self::mismatch()),
        }
    }

    pub fn into_tally(self) -> Result<Tally, Error> {
        match self {
            Self::Reply(Reply::Tally(tally)) => Ok(tally),
            _ => Err(Self::mismatch()),
        }
    }

    pub fn into_map(self) -> Result<Arc<RingMap>, Error> {
        match self {
            Self::Reply(Reply::Map(map)) if map.is_well_formed() => Ok(map),
            _ => Err(Self::mismatch()),
        }
    }

    pub fn into_status(self) -> Result<Status, Error> {
        match self {
            Self::Status(status) => Ok(*status),
            _ => Err(Self::mismatch()),
        }
    }

    /// The next entries of a scan, and whether more may follow.
    pub fn into_entries(self) -> Result<(Vec<Entry>, bool), Error> {
        match self {
            Self::Entries { entries, more } => Ok((entries, more)),
            _ => Err(Self::mismatch()),
        }
    }

    /// The next items of a watch.
    pub fn into_items(self) -> Result<Vec<Item>, Error> {
        match self {
            Self::Items(items) => Ok(items),
            _ => Err(Self::mismatch()),
        }
    }

    fn mismatch() -> Error {
        Error::Unknown("the node's answer does not fit the request".into())
    }
}

#[derive(Debug)]
pub enum Input<T> {
    /// `T` comes back with the result.
    Call(T, Call, Duration),
    Message(PeerId, Message),
    Link(LinkEvent),
    Timer,
}

#[derive(Debug)]
pub enum Effect<T> {
    Send(PeerId, Message),
    /// Keep a link to each of these addresses, unless there is one to the peer expected there.
    Reach(BTreeMap<String, Option<PeerId>>),
    Complete(T, Result<Done, Error>),
}

pub struct Context<'a, T> {
    pub now: Moment,
    pub wall: WallMillis,
    pub effects: &'a mut Vec<Effect<T>>,
}

impl<T> Context<'_, T> {
    fn send(&mut self, to: PeerId, message: Message) {
        self.effects.push(Effect::Send(to, message));
    }

    fn complete(&mut self, token: T, result: Result<Done, Error>) {
        self.effects.push(Effect::Complete(token, result));
    }
}

pub struct Controller<T> {
    me: PeerId,
    directory: Option<Directory>,
    contacts: Contacts,
    /// `None` for a controller that belongs to no node.
    node_links: Option<NodeLinks>,
    /// Where each group's leader last answered from.
    leaders: BTreeMap<GroupId, PeerId>,
    session: Session,
    next_call: u64,
    calls: BTreeMap<u64, Box<Pending<T>>>,
    call_bytes: usize,
    timers: BTreeSet<(Moment, u64)>,
    connecting: Vec<(T, Moment)>,
    /// It ends for good when a ring is found.
    bootstrap: Option<Bootstrap>,
    surveys: BTreeMap<u64, Survey<T>>,
    scans: Scans<T>,
    walks: BTreeMap<u64, Walk<T>>,
    transactions: Transactions<T>,
    waits: Waits,
    bulletins: Bulletins<T>,
    watches: Watches<T>,
}

impl<T> Controller<T> {
    /// A node's controller keeps its identity through restarts, so `first_call` must be random.
    /// It also names its session.
    pub fn new(
        cx: &mut Context<'_, T>,
        me: PeerId,
        is_of_node: bool,
        seeds: Vec<String>,
        map: Option<Arc<RingMap>>,
        first_call: u64,
    ) -> Self {
        let mut controller = Self {
            me,
            directory: map.map(Directory::new),
            contacts: Contacts::new(me, seeds),
            node_links: is_of_node.then(NodeLinks::default),
            leaders: BTreeMap::new(),
            session: Session::new(first_call, Now { mono: cx.now, wall: cx.wall }),
            next_call: first_call,
            calls: BTreeMap::new(),
            call_bytes: 0,
            timers: BTreeSet::new(),
            connecting: Vec::new(),
            bootstrap: None,
            surveys: BTreeMap::new(),
            scans: Scans::default(),
            walks: BTreeMap::new(),
            transactions: Transactions::default(),
            waits: Waits::new(),
            bulletins: Bulletins::new(first_call),
            watches: Watches::new(first_call),
        };
        controller.reach(cx);
        controller
    }

    pub fn handle(&mut self, cx: &mut Context<'_, T>, input: Input<T>) {
        match input {
            Input::Call(token, call, timeout) => {
                self.start(cx, token, call, cx.now + timeout.min(MAX_TIMEOUT));
            }
            Input::Message(from, message) => self.on_message(cx, from, message),
            Input::Link(event) => self.on_link(cx, event),
            Input::Timer => {
                self.scans.run_timers(cx);
                self.watches.run_timers(cx);
            }
        }
        let is_listing = !self.scans.is_empty() || self.watches.is_listing();
        if !self.surveys.is_empty() || is_listing || !self.bulletins.is_idle() {
            self.need_all(cx);
        }
        self.run_timers(cx);
        self.tend_transactions(cx);
        self.tend_watches(cx);
        self.tend_connecting(cx);
        self.tend_surveys(cx);
        self.tend_bulletin(cx);
        self.release_closing_nodes(cx);
    }

    pub fn wake_at(&self) -> Option<Moment> {
        earliest([
            self.timers.first().map(|&(at, _)| at),
            self.connecting.iter().map(|&(_, deadline)| deadline).min(),
            self.bootstrap.as_ref().and_then(Bootstrap::wake_at),
            self.surveys.values().map(Survey::wake_at).min(),
            self.scans.wake_at(),
            self.transactions.wake_at(),
            self.bulletins.wake_at(),
            self.watches.wake_at(),
        ])
    }

    /// The newest that it has heard of, which may be stale.
    pub fn directory(&self) -> Option<&Directory> {
        self.directory.as_ref()
    }

    /// Fails every call, because the controller is stopping.
    pub fn abandon(&mut self, cx: &mut Context<'_, T>) {
        while let Some(&call) = self.calls.keys().next() {
            self.fail(cx, call, Error::Stopped);
        }
        self.abandon_transactions(cx);
        self.scans.abandon(cx);
        self.bulletins.abandon(cx);
        self.watches.abandon(cx);
        let surveys = std::mem::take(&mut self.surveys).into_values().map(|survey| survey.token);
        for token in self.connecting.drain(..).map(|(token, _)| token).chain(surveys) {
            cx.complete(token, Err(Error::Stopped));
        }
    }

    fn start(&mut self, cx: &mut Context<'_, T>, token: T, call: Call, deadline: Moment) {
        if let Call::Scan(scan, step) = call {
            return self.scans.step(cx, token, scan, step, deadline);
        }
        if let Call::Watch(watch, step) = call {
            return self.step_watch(cx, token, (watch, step), deadline);
        }
        if let Call::EndWait { id, keys } = call {
            return self.end_wait(cx, token, id, &keys);
        }
        let others = self.surveys.len() + self.connecting.len() + self.transactions.len();
        if self.calls.len() + others >= MAX_CALLS {
            return cx.complete(token, Err(Error::Busy));
        }
        match call {
            Call::Connect => self.connecting.push((token, deadline)),
            Call::Bootstrap(nodes) => {
                if self.bootstrap.is_none() && self.directory.is_none() {
                    self.bootstrap = Some(Bootstrap::new(self.me, self.new_id(), nodes as usize));
                }
                self.connecting.push((token, deadline));
            }
            Call::Status => self.start_survey(cx, token, Wanted::Status, deadline),
            Call::Require(feature) => {
                self.start_survey(cx, token, Wanted::Feature(feature), deadline)
            }
            Call::Transact(call) => self.start_transaction(cx, token, *call, deadline),
            Call::Wait(wait) => self.start_wait(cx, token, *wait, deadline),
            Call::Announce(topics) => self.start_bulletin(cx, token, topics, deadline),
            call => self.start_request(cx, token, call, deadline),
        }
    }

    fn new_id(&mut self) -> u64 {
        self.next_call = self.next_call.wrapping_add(1);
        self.next_call
    }

    fn on_message(&mut self, cx: &mut Context<'_, T>, from: PeerId, message: Message) {
        match message {
            Message::Response(response) => self.on_response(cx, from, response),
            Message::Page(ticket, page) if self.scans.has(ticket.scan) => {
                self.scans.on_page(cx, ticket, page)
            }
            Message::Page(ticket, page) => self.watches.on_page(cx, ticket, page),
            Message::Report { call, report } => {
                let details =
                    Details { program: Program::first(), bytes_on_disk: None, ailment: None };
                self.surveys.entry(call).and_modify(|survey| survey.add(from, report, details));
            }
            Message::ProgramReport {
                call,
                mut report,
                program,
                behind,
                bytes_on_disk,
                ailment,
            } => {
                report
                    .replicas
                    .iter_mut()
                    .for_each(|it| it.lag.is_behind = behind.contains(&it.replica));
                let details =
                    Details { program: *program, bytes_on_disk: Some(bytes_on_disk), ailment };
                self.surveys.entry(call).and_modify(|survey| survey.add(from, report, details));
            }
            Message::Heard { call, outcomes } => self.bulletins.on_heard(from, call, outcomes),
            // It is shown only those that say so.
            Message::Bulletin { .. } => self.bulletins.on_listening(from),
            Message::Meeting(said) => {
                self.bootstrap.iter_mut().for_each(|it| it.hear(cx, from, said))
            }
            Message::Leads(groups) => self.on_leads(cx, from, groups),
            Message::News(news) if self.directory.is_some() || self.contacts.is_seed(from) => {
                self.learn(cx, news);
            }
            Message::Reach(reach) if from == self.me => {
                self.node_links.get_or_insert_default().reach = Some(reach);
                self.reach(cx);
            }
            Message::Heartbeat(heartbeat) => {
                let wants_news = match &mut self.directory {
                    Some(directory) if directory.map.ring != heartbeat.digest.ring => {
                        if self.contacts.hear_stranger(from, cx.now) {
                            self.watches.end_with_ring(cx);
                        }
                        return;
                    }
                    // A node passes its news on to its own controller.
                    Some(_) if self.contacts.has_node() => false,
                    // This may be the last chance to learn where the rest of the ring is.
                    Some(directory) if heartbeat.phase == Phase::Closing => {
                        directory.map.epoch < heartbeat.digest.epoch
                    }
                    Some(directory) => directory.should_ask(heartbeat.digest, cx.now),
                    None => self.contacts.is_seed(from),
                };
                if wants_news {
                    self.ask_for_news(cx, from);
                }
                let was_staying = self.contacts.is_staying(from, cx.now);
                if self.contacts.hear(from, heartbeat, cx.now) {
                    self.retry_waiting(cx);
                }
                // It may be handing over because it hears nothing.
                if was_staying && heartbeat.phase == Phase::HandingOver {
                    self.on_silent(cx, from);
                }
                for node in self.contacts.take_newly_silent(cx.now) {
                    self.on_silent(cx, node);
                }
            }
            _ => {}
        }
    }

    fn on_link(&mut self, cx: &mut Context<'_, T>, event: LinkEvent) {
        let has_names = self.contacts.has_names() || matches!(event, LinkEvent::LookedUp { .. });
        self.contacts.on_link(&event);
        if has_names && !matches!(event, LinkEvent::DialFailed { .. }) {
            self.reach(cx);
        }
        match event {
            // The answer brings a heartbeat too, which is what makes the node usable.
            LinkEvent::Up { peer, .. }
                if self.directory.is_some() || self.contacts.is_seed(peer) =>
            {
                self.ask_for_news(cx, peer);
            }
            LinkEvent::Lost(peer) => {
                self.on_lost(cx, peer);
                self.bulletins.on_lost(peer);
                self.bootstrap.iter_mut().for_each(|it| it.on_lost(peer));
                self.surveys.values_mut().for_each(|survey| survey.ask_again(peer));
            }
            _ => {}
        }
    }

    fn ask_for_news(&self, cx: &mut Context<'_, T>, node: PeerId) {
        let epoch = self.directory.as_ref().map_or(0, |directory| directory.map.epoch);
        cx.send(node, Message::WantNews { epoch });
    }

    fn learn(&mut self, cx: &mut Context<'_, T>, news: News) {
        let first = news.map.clone().filter(|map| self.directory.is_none() && map.is_well_formed());
        let is_first = first.is_some();
        self.directory = self.directory.take().or(first.map(Directory::new));
        if self.directory.as_mut().is_some_and(|directory| directory.learn(news)) || is_first {
            self.bootstrap = None;
            self.reach(cx);
            self.follow_keys();
        }
    }

    fn release_closing_nodes(&mut self, cx: &mut Context<'_, T>) {
        let Some(Directory { map, .. }) = &self.directory else { return };
        let may_go = |contacts: &Contacts, node, epoch| {
            // A node that has left is held until another has been reached, or the ring could be lost.
            let has_other =
                node == self.me || map.members.contains_key(&node) || contacts.any_usable(cx.now);
            map.epoch >= epoch
                && has_other
                && !self.calls.values().any(|pending| pending.awaits(node))
        };
        for node in self.contacts.take_releasable(may_go) {
            cx.send(node, Message::Released);
        }
    }
}
