//! Keyspace notifications. While they are switched on and a node has subscribers for them, it watches
//! the whole ring, and publishes each change to those alone.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use ringkv_actors::OpenWatch;
use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, REDIS_SURVEY_PATIENCE, REOPEN_WATCH_AFTER};
use ringkv_protocol::controller::Call;
use ringkv_protocol::controller::watches::{Item, all_with_causes};
use ringkv_protocol::format::{Cursor, Op, Topic, Update, Version};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::flags::Flags;
use super::{Hub, Space};
use crate::redis::glob::Glob;
use crate::{Error, Interest};

const KEYSPACE: &[u8] = b"__keyspace@0__:";
const KEYEVENT: &[u8] = b"__keyevent@0__:";

#[derive(Default)]
pub(super) struct Notifier {
    /// As last heard, with how many bulletins have changed them.
    flags: Mutex<(Flags, u64)>,
    /// Where the latest bulletin says to begin, until a watch has been opened.
    cursor: Mutex<Option<Cursor>>,
    /// The subscriptions that notifications may match.
    listeners: AtomicUsize,
    /// It holds the task that publishes, if there is one.
    publisher: tokio::sync::Mutex<JoinSet<()>>,
    is_retrying: AtomicBool,
}

pub(super) fn may_be_notified(space: Space, name: &[u8], pattern: Option<&Glob>) -> bool {
    let fits = |channels: &[u8]| match pattern {
        Some(glob) => glob.prefix.starts_with(channels) || channels.starts_with(&glob.prefix),
        None => name.starts_with(channels),
    };
    space != Space::Shards && (fits(KEYSPACE) || fits(KEYEVENT))
}

impl Hub {
    /// It must not fail with a process, since tools ask for all settings at once.
    pub async fn notification_flags(&self) -> Flags {
        let _ = timeout(REDIS_SURVEY_PATIENCE, self.read_flags()).await;
        self.notifier.flags.lock().0
    }

    /// Each node's subscribers get the changes that are made after this returns.
    pub async fn switch_notifications(self: &Arc<Self>, flags: Flags) -> Result<(), Error> {
        let cursor = match flags.sends_any() {
            true => self.ring.open_watch(all_with_causes()).await?.cursor().cloned(),
            false => None,
        };
        let text = Bytes::from(flags.text());
        self.setting(Some(text.clone())).await?;
        self.ask(Topic::Notifications(text, cursor)).await.map(drop)
    }

    pub(super) fn count_listener(&self, has_come: bool) {
        if has_come {
            self.notifier.listeners.fetch_add(1, SeqCst);
        } else if self.notifier.listeners.fetch_sub(1, SeqCst) == 1 {
            self.tend_soon();
        }
    }

    pub(super) fn on_switch(&self, text: &[u8], cursor: Option<Cursor>) {
        let mut flags = self.notifier.flags.lock();
        *flags = (Flags::parse(text).unwrap_or_default(), flags.1 + 1);
        *self.notifier.cursor.lock() = cursor;
        self.tend_soon();
    }

    fn tend_soon(&self) {
        if let Some((hub, runtime)) =
            self.myself.upgrade().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn(async move { hub.tend_notifications().await });
        }
    }

    async fn setting(&self, new: Option<Bytes>) -> Result<Flags, Error> {
        let call = Call::Keyed { ops: vec![Op::Notifications(new)], owner: Some(0), via: None };
        let text = self.ring.call(call).await?.into_value()?.0;
        Ok(text.and_then(|text| Flags::parse(&text)).unwrap_or_default())
    }

    async fn read_flags(&self) -> Result<Flags, Error> {
        // An older ring has no such setting, and asking would be refused.
        if self.ring.endpoint().directory().is_some_and(|it| it.map.version < Version::SECOND) {
            return Ok(Flags::default());
        }
        let switches = self.notifier.flags.lock().1;
        let found = self.setting(None).await?;
        let mut flags = self.notifier.flags.lock();
        // A bulletin that came meanwhile may be newer.
        if flags.1 == switches {
            flags.0 = found;
        }
        Ok(flags.0)
    }

    /// Starts or ends the watch, as need be. Call it after subscribing, and before saying so.
    ///
    /// A subscriber is not refused for a process that is down, since it may want other messages too.
    /// The watch then starts late, and drops those who may have missed something.
    pub async fn tend_notifications(self: &Arc<Self>) {
        let tried = timeout(DEFAULT_TIMEOUT, self.try_to_tend()).await;
        if matches!(tried, Ok(Ok(()))) || self.notifier.is_retrying.swap(true, SeqCst) {
            return;
        }
        let hub = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                sleep(REOPEN_WATCH_AFTER).await;
                let Some(hub) = hub.upgrade() else { return };
                if let Ok(()) | Err(Error::Stopped) = hub.try_to_tend().await {
                    return hub.notifier.is_retrying.store(false, SeqCst);
                }
            }
        });
    }

    async fn try_to_tend(&self) -> Result<(), Error> {
        let mut publisher = self.notifier.publisher.lock().await;
        let take_cursor = || self.notifier.cursor.lock().take();
        if self.notifier.listeners.load(SeqCst) == 0 {
            (*publisher, _) = (JoinSet::new(), take_cursor());
        } else if !self.read_flags().await?.sends_any() {
            *publisher = JoinSet::new();
        } else if publisher.try_join_next().is_none() && !publisher.is_empty() {
            take_cursor();
        } else {
            let open = |cursor: Option<Cursor>| {
                self.ring.open_watch(cursor.into_iter().fold(all_with_causes(), Interest::after))
            };
            let mut watch = open(take_cursor()).await?;
            // A switch that came meanwhile has promised changes from before this opening.
            if let cursor @ Some(_) = take_cursor() {
                watch = open(cursor).await?;
            }
            if self.notifier.is_retrying.load(SeqCst) {
                self.drop_listeners();
            }
            publisher.spawn(publish_all(self.myself.clone(), watch));
        }
        Ok(())
    }

    /// Subscribers take a closed connection to mean that they have missed messages.
    fn drop_listeners(&self) {
        let audiences = self.audiences.lock();
        let listening = audiences.iter().flat_map(|it| it.values()).filter(|it| it.may_be_notified);
        listening.flat_map(|it| it.mailboxes.values()).for_each(|mailbox| mailbox.close());
    }

    fn notify(&self, update: &Update) {
        let (Update::Key { key, became, was_missing, cause }, (flags, _)) =
            (update, *self.notifier.flags.lock())
        else {
            return;
        };
        for event in flags.events(became, *was_missing, cause) {
            if flags.has(b'K') {
                self.reach(
                    &[KEYSPACE, key].concat().into(),
                    false,
                    true,
                    Some(&Bytes::copy_from_slice(event)),
                );
            }
            if flags.has(b'E') {
                self.reach(&[KEYEVENT, event].concat().into(), false, true, Some(key));
            }
        }
    }
}

async fn publish_all(hub: Weak<Hub>, mut watch: OpenWatch) {
    loop {
        let (items, Some(hub)) = (watch.next_items().await, hub.upgrade()) else { return };
        let Ok(items) = items else { return hub.drop_listeners() };
        for item in items {
            match item {
                Item::Updates(updates) => updates.iter().for_each(|it| hub.notify(&it.2)),
                Item::Resync(_) => hub.drop_listeners(),
                Item::Flush(..) | Item::Listed(_) | Item::At(_) => {}
            }
        }
    }
}
