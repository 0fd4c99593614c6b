//! What one connection has subscribed to.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bytes::Bytes;

use super::notifications::may_be_notified;
use super::{Audience, Hub, Mailbox, Space};
use crate::redis::glob::Glob;
use crate::redis::reply::{Answer, Reply};

/// What a subscription takes beyond its name, and what a pattern's tables do.
const CHANNEL_BYTES: usize = 384;
const PATTERN_BYTES: usize = 11 << 10;

pub(in crate::redis) struct Subscriptions {
    hub: Arc<Hub>,
    pub mailbox: Arc<Mailbox>,
    /// By [`Space`].
    names: [BTreeSet<Bytes>; 3],
    bytes: usize,
}

impl Space {
    pub fn bytes_for(self, name: &[u8]) -> usize {
        name.len() + if self == Self::Patterns { PATTERN_BYTES } else { CHANNEL_BYTES }
    }
}

impl Subscriptions {
    pub fn new(hub: &Arc<Hub>) -> Box<Self> {
        let mailbox = Mailbox::new(&hub.memory, &hub.waiting_bytes);
        Box::new(Self { hub: hub.clone(), mailbox, names: Default::default(), bytes: 0 })
    }

    pub fn held(&self) -> usize {
        self.bytes
    }

    /// One that has been dropped must still be seen to be.
    pub fn has_ended(&self) -> bool {
        self.bytes == 0 && !self.mailbox.is_closed()
    }

    pub fn next_message(&self) -> Option<Reply> {
        self.mailbox.take()
    }

    /// Only those that are there now, however fast others come.
    pub fn take_messages(&self) -> Vec<Reply> {
        (0..self.mailbox.len()).map_while(|_| self.mailbox.take()).collect()
    }

    pub fn names(&self, space: Space) -> Vec<Bytes> {
        self.names[space as usize].iter().cloned().collect()
    }

    /// As a confirmation gives it: sharded channels are counted apart.
    pub fn count(&self, space: Space) -> usize {
        let [channels, patterns, shards] = &self.names;
        if space == Space::Shards { shards.len() } else { channels.len() + patterns.len() }
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.mailbox).addr()
    }

    /// Says whether keyspace notifications may match it.
    pub fn add(&mut self, space: Space, name: &[u8]) -> Answer<bool> {
        let pattern = (space == Space::Patterns).then(|| Glob::new(name)).transpose()?;
        let may_be_notified = may_be_notified(space, name, pattern.as_ref());
        let name = Bytes::copy_from_slice(name);
        if self.names[space as usize].insert(name.clone()) {
            self.bytes += space.bytes_for(&name);
            let audiences = &mut self.hub.audiences.lock()[space as usize];
            let audience = audiences.entry(name).or_insert(Audience {
                pattern,
                may_be_notified,
                mailboxes: Default::default(),
            });
            audience.mailboxes.insert(self.id(), self.mailbox.clone());
            if may_be_notified {
                self.hub.count_listener(true);
            }
        }
        Ok(may_be_notified)
    }

    pub fn remove(&mut self, space: Space, name: &Bytes) {
        if !self.names[space as usize].remove(name) {
            return;
        }
        self.bytes -= space.bytes_for(name);
        if let Entry::Occupied(mut audience) =
            self.hub.audiences.lock()[space as usize].entry(name.clone())
        {
            audience.get_mut().mailboxes.remove(&self.id());
            if audience.get().may_be_notified {
                self.hub.count_listener(false);
            }
            if audience.get().mailboxes.is_empty() {
                audience.remove();
            }
        }
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        for space in [Space::Channels, Space::Patterns, Space::Shards] {
            self.names(space).iter().for_each(|name| self.remove(space, name));
        }
    }
}
