//! What a program asks of a watch, and what it is given.

use std::sync::Arc;

use bytes::Bytes;

use crate::base::interval::Interval;
use crate::base::range::{Range, parts_of};
use crate::format::{Became, Cursor, Entry, Kind, Update};
use crate::{Partition, ProcessId, Settings};

/// Which keys to watch, and from when. Without more, a watch gives the changes after it was opened.
#[derive(Clone, Debug)]
#[must_use = "nothing is watched before it is opened"]
pub struct Interest {
    pub(super) keys: Interval,
    pub(super) has_limit: bool,
    pub(super) lists: bool,
    pub(super) cursor: Option<Cursor>,
    pub(super) gives_cursors: bool,
    pub(super) wants_causes: bool,
}

/// Its order does not count, and a limit is refused.
impl From<Range> for Interest {
    fn from(range: Range) -> Self {
        let (keys, limit, _) = parts_of(&range);
        let has_limit = limit.is_some();
        Self {
            keys,
            has_limit,
            lists: false,
            cursor: None,
            gives_cursors: false,
            wants_causes: false,
        }
    }
}

impl Interest {
    /// One key.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        Range::all().from(&key).through(&key).into()
    }

    /// The keys that start with these bytes.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Range::all().prefix(prefix).into()
    }

    /// The watch first lists the keys as they stood at one instant, then gives an [`Event::Cursor`],
    /// and then every change after that instant. It lists them again after an [`Event::Resync`].
    pub fn initial(self) -> Self {
        Self { lists: true, ..self }
    }

    /// The watch goes on where another on the same keys stood. It lists nothing unless it must resync.
    pub fn after(self, cursor: Cursor) -> Self {
        Self { cursor: Some(cursor), ..self }
    }

    /// The watch gives an [`Event::Cursor`] at its start, and after each burst of events.
    pub fn with_cursors(self) -> Self {
        Self { gives_cursors: true, ..self }
    }
}

/// Every key, with the causes of its changes and without its values. As a method it would be public.
pub fn all_with_causes() -> Interest {
    Interest { wants_causes: true, ..Range::all().into() }
}

/// What a watch gives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The key holds this string: it was stored, given another deadline, or listed.
    #[non_exhaustive]
    Store {
        /// The key.
        key: Bytes,
        /// Its value.
        value: Bytes,
        /// When it expires, in milliseconds since the Unix epoch.
        expires_at: Option<u64>,
    },
    /// The key holds a collection, which was changed or listed.
    #[non_exhaustive]
    Change {
        /// The key.
        key: Bytes,
        /// The collection's type.
        kind: Kind,
    },
    /// The key was removed.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: Bytes,
    },
    /// The key's time to live has ended.
    #[non_exhaustive]
    Expire {
        /// The key.
        key: Bytes,
    },
    /// All keys of one storage process were removed. A flush of the ring is one of these for each
    /// process that had keys; on an ordered ring it is a `Delete` for each key instead.
    Flush(Flushed),
    /// The place just after the events so far.
    Cursor(Cursor),
    /// Changes were missed. Forget what the watch has given: it has begun anew.
    Resync,
}

/// The keys that an [`Event::Flush`] has removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flushed {
    process: ProcessId,
    partition: Partition,
    m: u32,
}

impl Flushed {
    pub(super) fn new(process: ProcessId, settings: &Settings) -> Self {
        Self { process, partition: settings.partition, m: settings.m }
    }

    /// The storage process.
    pub fn process(&self) -> u32 {
        self.process
    }

    /// Whether the key belongs to that process, and so is gone.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.partition.process_of(key.as_ref(), self.m) == self.process
    }
}

/// An update, after its process and the offset at which it ends.
pub(super) type Placed = (ProcessId, u64, Update);

/// What a controller gives the reader of a watch.
#[derive(Debug)]
pub enum Item {
    /// Watches share them.
    Updates(Arc<[Placed]>),
    Flush(Flushed, u64),
    Listed(Box<Entry>),
    /// Where the watch stands after the items before it.
    At(Box<Cursor>),
    /// With where it begins anew, unless a listing follows.
    Resync(Option<Box<Cursor>>),
}

/// Makes events of a watch's items, and keeps the cursor in step with them.
#[derive(Debug)]
pub struct Reader {
    items: std::vec::IntoIter<Item>,
    /// The updates of the latest item, and how many of them were read.
    run: Option<(Arc<[Placed]>, usize)>,
    cursor: Option<Cursor>,
    lists: bool,
    gives_cursors: bool,
    has_moved: bool,
}

impl Reader {
    pub fn new(interest: &Interest) -> Self {
        let Interest { lists, gives_cursors, .. } = *interest;
        let (items, cursor) = (Vec::new().into_iter(), interest.cursor.clone());
        Self { items, run: None, cursor, lists, gives_cursors, has_moved: false }
    }

    /// The earlier ones must have been read.
    pub fn add(&mut self, items: Vec<Item>) {
        self.items = items.into_iter();
        // A watch has its place as soon as it is open.
        if let [Item::At(cursor), ..] = self.items.as_slice()
            && !self.lists
        {
            self.cursor = Some(Cursor::clone(cursor));
        }
    }

    pub fn take_unread(&mut self) -> Vec<Item> {
        std::mem::take(&mut self.items).collect()
    }

    /// `None` during a listing.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }

    fn next_of_run(&mut self) -> Option<Event> {
        let (updates, read) = self.run.as_mut()?;
        let Some((process, offset, Update::Key { key, became, .. })) = updates.get(*read) else {
            self.run = None;
            return None;
        };
        *read += 1;
        self.cursor.iter_mut().for_each(|cursor| cursor.advance(*process, key, *offset));
        let key = key.clone();
        Some(match became {
            Became::String(value, at) => {
                Event::Store { key, value: value.clone(), expires_at: *at }
            }
            Became::Collection(kind) => Event::Change { key, kind: *kind },
            Became::Deleted => Event::Delete { key },
            Became::Expired => Event::Expire { key },
        })
    }
}

/// It goes on when more items have been added.
impl Iterator for Reader {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.next_of_run() {
                return Some(event);
            }
            let Some(item) = self.items.next() else { break };
            self.has_moved = true;
            match item {
                Item::Updates(updates) => self.run = Some((updates, 0)),
                Item::Flush(flushed, offset) => {
                    self.cursor.iter_mut().for_each(|it| it.advance(flushed.process, &[], offset));
                    return Some(Event::Flush(flushed));
                }
                Item::Listed(entry) => {
                    let (kind, Entry { key, value, expires_at, .. }) = (entry.kind(), *entry);
                    return Some(match kind {
                        Kind::String => Event::Store { key, value, expires_at },
                        kind => Event::Change { key, kind },
                    });
                }
                Item::At(cursor) => {
                    let ends_listing = self.cursor.replace(*cursor).is_none();
                    if ends_listing {
                        self.has_moved = false;
                        return self.cursor.clone().map(Event::Cursor);
                    }
                }
                Item::Resync(cursor) => {
                    self.cursor = cursor.map(|it| *it);
                    return Some(Event::Resync);
                }
            }
        }
        // The allocator can give their room out again while it is still in the processor's cache.
        self.items = Default::default();
        let is_due = std::mem::take(&mut self.has_moved) && self.gives_cursors;
        self.cursor.as_ref().filter(|_| is_due).cloned().map(Event::Cursor)
    }
}
