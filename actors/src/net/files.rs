//! The files that a program may open, which all of its nodes share. Clients get only what is left
//! after the disks, the links between nodes and the lobbies, so they can never make those fail.

use std::io;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use ringkv_protocol::base::limits::{
    CONTROLLER_FILES, DISK_FILES, MAX_LINKS, MIN_LINK_FILES, PROGRAM_FILES,
};
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, ReadBuf};

use super::Reader;

static KEPT_BACK: AtomicUsize = AtomicUsize::new(PROGRAM_FILES);
static OF_CLIENTS: AtomicUsize = AtomicUsize::new(0);

/// Dropping it gives them back.
pub(crate) struct Files {
    counted_in: &'static AtomicUsize,
    count: usize,
}

pub(super) fn limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|it| it.try_into().ok()).unwrap_or(usize::MAX)
}

/// What is kept back is the most that nodes may need, and many small ones in one program need far
/// less. So clients are never left with nothing.
fn left_of(limit: usize, kept_back: usize) -> usize {
    limit.saturating_sub(kept_back).max(limit / 8)
}

fn left() -> usize {
    left_of(limit(), KEPT_BACK.load(Relaxed))
}

pub(super) fn most_clients() -> usize {
    let left = left();
    left - CONTROLLER_FILES.min(left / 4)
}

impl Files {
    /// Its socket, and the copy by which it is shut down.
    pub const PER_LINK: usize = 2;

    pub(super) fn keep(count: usize) -> Self {
        KEPT_BACK.fetch_add(count, Relaxed);
        Self { counted_in: &KEPT_BACK, count }
    }

    pub(super) fn for_node(has_links: bool) -> Self {
        let links = (limit() / 16).clamp(MIN_LINK_FILES, Self::PER_LINK * MAX_LINKS);
        Self::keep(DISK_FILES + if has_links { links } else { 0 })
    }

    pub(super) fn for_client() -> Option<Self> {
        Self::take(1, most_clients())
    }

    pub fn for_controller() -> Option<Self> {
        Self::take(Self::PER_LINK, left())
    }

    fn take(count: usize, most: usize) -> Option<Self> {
        let add = |open| Some(open + count).filter(|&open| open <= most);
        OF_CLIENTS.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Self { counted_in: &OF_CLIENTS, count })
    }

    /// They are given back with the reader.
    pub fn held_by(self, reader: Reader) -> Reader {
        Box::new(Holder { reader, _files: self })
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.counted_in.fetch_sub(self.count, Relaxed);
    }
}

struct Holder {
    reader: Reader,
    _files: Files,
}

impl AsyncRead for Holder {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buffer)
    }
}
