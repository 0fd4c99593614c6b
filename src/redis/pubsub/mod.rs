//! Pub/sub. A subscription lives only at its own node. A message goes to every node in a bulletin,
//! one bulletin at a time, which keeps each publisher's order.

mod flags;
mod mailbox;
mod notifications;
mod subscriptions;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use ringkv_actors::Listener;
use ringkv_protocol::base::limits::{BULLETIN_BYTES, SUBSCRIBERS_BYTES};
use ringkv_protocol::base::memory::Memory;
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Items, Outcome, Rules, Topic};
use tokio::sync::{OnceCell, oneshot};

pub(super) use self::flags::Flags;
use self::mailbox::Letter;
pub(super) use self::mailbox::{Mailbox, news};
use self::notifications::Notifier;
pub(super) use self::subscriptions::Subscriptions;
use super::glob::Glob;
use super::pipeline::Return;
use super::reply::Reply;
use super::scripts::Scripts;
use crate::{Error, Ring};

/// What a topic takes beyond its bytes.
const TOPIC_OVERHEAD: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Space {
    Channels,
    Patterns,
    Shards,
}

pub(super) struct Hub {
    ring: Ring,
    scripts: Arc<Scripts>,
    memory: Memory,
    /// By [`Space`], and then by name.
    audiences: Mutex<[HashMap<Bytes, Audience>; 3]>,
    /// What waits in all mailboxes.
    waiting_bytes: Arc<AtomicUsize>,
    outbox: Mutex<Outbox>,
    /// Set once every node knows that this one has subscribers.
    is_known: OnceCell<()>,
    notifier: Notifier,
    myself: Weak<Self>,
}

struct Audience {
    pattern: Option<Glob>,
    may_be_notified: bool,
    mailboxes: BTreeMap<usize, Arc<Mailbox>>,
}

/// It gets what each node made of its topic.
type Then = Box<dyn FnOnce(Result<Vec<Outcome>, Error>) + Send + Sync>;

/// The room of its senders bounds it.
#[derive(Default)]
struct Outbox {
    waiting: VecDeque<(Topic, Then)>,
    is_sending: bool,
}

pub(super) fn topic_bytes(topic: &Topic) -> usize {
    TOPIC_OVERHEAD
        + match topic {
            Topic::Publish { channel, message, .. } => channel.len() + message.len(),
            Topic::Count { channel: name, .. } | Topic::Channels { pattern: name, .. } => {
                name.len()
            }
            Topic::Patterns
            | Topic::ForgetScripts
            | Topic::Listening
            | Topic::Notifications(..) => 0,
        }
}

pub(super) fn sum(outcomes: &[Outcome]) -> i64 {
    outcomes.iter().map(|it| if let Outcome::Integer(count) = it { *count } else { 0 }).sum()
}

fn space_of(is_sharded: bool) -> Space {
    if is_sharded { Space::Shards } else { Space::Channels }
}

impl Hub {
    pub fn new(ring: Ring, scripts: Arc<Scripts>, memory: &Memory) -> Arc<Self> {
        let hub = Arc::new_cyclic(|myself| Self {
            ring,
            scripts,
            memory: memory.clone(),
            audiences: Mutex::default(),
            waiting_bytes: Arc::default(),
            outbox: Mutex::default(),
            is_known: OnceCell::new(),
            notifier: Notifier::default(),
            myself: myself.clone(),
        });
        hub.ring.endpoint().listen(Arc::downgrade(&hub) as _);
        hub
    }

    pub fn publish(self: &Arc<Self>, topic: Topic, back: Return) {
        let reply = |heard: Result<Vec<_>, _>| {
            heard.map_or_else(Reply::from, |it| Reply::Integer(sum(&it)))
        };
        self.post(topic, Box::new(move |heard| back.send(reply(heard))));
    }

    /// The topic is on its way at once. It gives what each node made of it.
    pub fn ask(
        self: &Arc<Self>,
        topic: Topic,
    ) -> impl Future<Output = Result<Vec<Outcome>, Error>> + use<> {
        let (sender, heard) = oneshot::channel();
        self.post(topic, Box::new(move |heard| drop(sender.send(heard))));
        async { heard.await.unwrap_or(Err(Error::Stopped)) }
    }

    /// A node that has just joined may not be in every other's map yet.
    pub async fn make_known(self: &Arc<Self>) -> Result<(), Error> {
        self.is_known
            .get_or_try_init(async || self.ask(Topic::Listening).await.map(drop))
            .await
            .map(drop)
    }

    fn post(self: &Arc<Self>, topic: Topic, then: Then) {
        let mut outbox = self.outbox.lock();
        outbox.waiting.push_back((topic, then));
        if !std::mem::replace(&mut outbox.is_sending, true) {
            tokio::spawn(self.clone().send_all());
        }
    }

    async fn send_all(self: Arc<Self>) {
        loop {
            let (topics, thens): (Vec<_>, Vec<_>) = {
                let (Outbox { waiting, is_sending }, mut bytes) = (&mut *self.outbox.lock(), 0);
                *is_sending = !waiting.is_empty();
                let fits = |(topic, _): &&(Topic, Then)| {
                    // The answer to a listing may be large.
                    let is_listing = matches!(topic, Topic::Channels { .. } | Topic::Patterns);
                    let before = bytes;
                    bytes += if is_listing { BULLETIN_BYTES } else { topic_bytes(topic) };
                    before < BULLETIN_BYTES
                };
                let count = waiting.iter().take_while(fits).count();
                waiting.drain(..count).unzip()
            };
            if topics.is_empty() {
                return;
            }
            let heard = self.ring.call(Call::Announce(topics)).await.and_then(Done::into_heard);
            for (place, then) in thens.into_iter().enumerate() {
                let heard = heard.as_ref().map_err(Error::clone);
                then(
                    heard.map(|nodes| {
                        nodes.values().filter_map(|it| it.get(place).cloned()).collect()
                    }),
                );
            }
        }
    }

    /// Gives the number of mailboxes that a message reaches, and with one, puts it there.
    fn reach(
        &self,
        channel: &Bytes,
        is_sharded: bool,
        with_patterns: bool,
        message: Option<&Bytes>,
    ) -> usize {
        let audiences = self.audiences.lock();
        let named = audiences[space_of(is_sharded) as usize].get(channel).map(|it| (None, it));
        let patterns = audiences[Space::Patterns as usize].iter().filter(|(_, audience)| {
            with_patterns
                && !is_sharded
                && audience.pattern.as_ref().is_some_and(|it| it.matches(channel))
        });
        let (mut count, mut letter) = (0, None);
        for (pattern, audience) in
            named.into_iter().chain(patterns.map(|(name, it)| (Some(name), it)))
        {
            count += audience.mailboxes.len();
            let Some(message) = message else { continue };
            let write =
                || Letter::new(channel, message, is_sharded, &self.memory, &self.waiting_bytes);
            let letter = letter.get_or_insert_with(write);
            audience.mailboxes.values().for_each(|mailbox| mailbox.put(letter, pattern));
        }
        drop(letter);
        while self.waiting_bytes.load(Relaxed) > SUBSCRIBERS_BYTES
            && let Some(slowest) = mailboxes(&audiences).max_by_key(|it| it.bytes())
            && slowest.bytes() > 0
        {
            slowest.close();
        }
        count
    }

    fn names(&self, space: Space, pattern: Option<&Glob>) -> Items {
        let (audiences, mut bytes) = (self.audiences.lock(), 0);
        let names = audiences[space as usize]
            .keys()
            .filter(|name| pattern.is_none_or(|it| it.matches(name)));
        let fits = |name: &&Bytes| {
            bytes += name.len();
            bytes <= Rules::NEWEST.reply_bytes
        };
        names.take_while(fits).collect()
    }
}

fn mailboxes(audiences: &[HashMap<Bytes, Audience>; 3]) -> impl Iterator<Item = &Arc<Mailbox>> {
    audiences.iter().flat_map(HashMap::values).flat_map(|audience| audience.mailboxes.values())
}

impl Listener for Hub {
    fn hear(&self, topic: &Topic) -> Outcome {
        Outcome::Integer(match topic {
            Topic::Publish { channel, message, is_sharded } => {
                self.reach(channel, *is_sharded, true, Some(message))
            }
            Topic::Count { channel, is_sharded, with_patterns } => {
                self.reach(channel, *is_sharded, *with_patterns, None)
            }
            Topic::Channels { pattern, is_sharded } => {
                let names =
                    Glob::new(pattern).map(|it| self.names(space_of(*is_sharded), Some(&it)));
                return Outcome::Items(names.unwrap_or_default());
            }
            Topic::Patterns => return Outcome::Items(self.names(Space::Patterns, None)),
            Topic::ForgetScripts => {
                self.scripts.forget_cached();
                0
            }
            Topic::Notifications(flags, cursor) => {
                self.on_switch(flags, cursor.clone());
                0
            }
            Topic::Listening => 0,
        } as i64)
    }

    /// Subscribers take a closed connection to mean that they have missed messages.
    fn missed_some(&self) {
        self.scripts.forget_cached();
        mailboxes(&self.audiences.lock()).for_each(|mailbox| mailbox.close());
    }
}
