//! What a peer knows of the ring: the newest map that it has seen, and addresses newer than that.

use std::sync::Arc;

use crate::PeerId;
use crate::base::limits::ASK_FOR_NEWS_EVERY;
use crate::base::time::Moment;
use crate::format::{Contact, Contacts, Digest, News, RingMap};

#[derive(Clone, Debug)]
pub struct Directory {
    pub map: Arc<RingMap>,
    /// Addresses spread without the map's group, which may need them to find its majority.
    contacts: Contacts,
    /// The sum of their hashes.
    starts: u64,
    ask_after: Moment,
}

impl Directory {
    pub fn new(map: Arc<RingMap>) -> Self {
        let contacts = map.members.iter().map(|(&node, it)| (node, it.contact.clone()));
        let contacts = Contacts::new(contacts.collect());
        let starts = contacts.iter().fold(0u64, |sum, (&node, it)| sum.wrapping_add(it.hash(node)));
        Self { map, contacts, starts, ask_after: Moment::ZERO }
    }

    pub fn contact(&self, node: PeerId) -> Option<&Contact> {
        self.contacts.get(&node)
    }

    pub fn address(&self, node: PeerId) -> Option<&String> {
        self.contact(node)?.address.as_ref()
    }

    pub fn digest(&self) -> Digest {
        Digest { ring: self.map.ring, epoch: self.map.epoch, starts: self.starts }
    }

    /// Whether to ask the owner of this digest for news now. Many peers may have the same news.
    pub fn should_ask(&mut self, theirs: Digest, now: Moment) -> bool {
        let mine = self.digest();
        let may_know_more =
            theirs.ring == mine.ring && theirs.epoch >= mine.epoch && theirs != mine;
        let ask = may_know_more && now >= self.ask_after;
        if ask {
            self.ask_after = now + ASK_FOR_NEWS_EVERY;
        }
        ask
    }

    pub fn news_since(&self, epoch: u64) -> News {
        let map = (self.map.epoch > epoch).then(|| self.map.clone());
        News { ring: self.map.ring, map, contacts: self.contacts.clone() }
    }

    /// Says whether any of it was new.
    pub fn learn(&mut self, news: News) -> bool {
        let before = self.digest();
        if news.ring != before.ring {
            return false;
        }
        if let Some(map) = news.map.filter(|map| map.epoch > before.epoch && map.is_well_formed()) {
            let known = std::mem::replace(self, Self::new(map));
            self.learn_contacts(&known.contacts);
        }
        self.learn_contacts(&news.contacts);
        self.digest() != before
    }

    /// For a node's own contact. A start that was cut short, or a folder restored from a copy,
    /// may have used its number for another address, so it takes a higher one.
    pub fn insist_on(&mut self, me: PeerId, contact: &mut Contact) {
        if let Some(known) = self.contacts.get(&me).filter(|known| *known != contact) {
            contact.start = contact.start.max(known.start.saturating_add(1));
            self.set_contact(me, contact);
        }
    }

    fn learn_contacts(&mut self, contacts: &Contacts) {
        for (&node, contact) in contacts.iter() {
            if self.contacts.get(&node).is_some_and(|known| known.start < contact.start) {
                self.set_contact(node, contact);
            }
        }
    }

    fn set_contact(&mut self, node: PeerId, contact: &Contact) {
        let old = Arc::make_mut(&mut self.contacts).insert(node, contact.clone());
        let old = old.map_or(0, |old| old.hash(node));
        self.starts = self.starts.wrapping_sub(old).wrapping_add(contact.hash(node));
    }
}
