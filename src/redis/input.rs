//! What a client has sent, until it is a running command. Every buffer gets its room before
//! anything is read into it, and a large argument gets one of its own.

use std::collections::VecDeque;
use std::mem::{replace, take};

use bytes::{Buf, Bytes, BytesMut};
use ringkv_protocol::base::limits::{REDIS_BACKLOG_BYTES, REDIS_IDLE_READ_BYTES, REDIS_READ_BYTES};

use super::reply::Reply;
use super::request::Parser;
use super::room::Holding;

/// The most arguments that a connection keeps room for between commands.
const KEPT_ARGUMENTS: usize = 256;

#[derive(Default)]
pub(super) struct Input {
    parser: Parser,
    /// Slices of this buffer and of earlier ones.
    pub arguments: Vec<Bytes>,
    is_whole: bool,
    buffer: BytesMut,
    /// The buffer's allocation, of which it sees only what has not been split off.
    capacity: usize,
    /// The size for the next buffer, which grows while the client keeps sending.
    usual: usize,
    /// Earlier buffers, which live for as long as any argument in them.
    retired: usize,
    /// What comes after the buffer, from a client that sends on without reading. Each chunk has
    /// its allocation's size.
    backlog: VecDeque<(BytesMut, usize)>,
    backlog_bytes: usize,
    discarded: usize,
}

fn spare(buffer: &BytesMut) -> usize {
    buffer.capacity() - buffer.len()
}

impl Input {
    pub fn held(&self) -> usize {
        let arguments = self.arguments.capacity() * size_of::<Bytes>();
        self.capacity + self.retired + self.backlog_bytes + arguments
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.backlog.is_empty() && !self.is_whole
    }

    /// The least that the unfinished command will come to.
    pub fn unfinished_bytes(&self) -> usize {
        self.parser.received() + self.parser.awaited().unwrap_or(self.buffer.len())
    }

    /// Says whether `arguments` is a whole command. It stays so until [`Self::finish_command`].
    pub fn parse(&mut self) -> Result<bool, Reply> {
        if !self.is_whole {
            self.is_whole = self.parser.next(&mut self.buffer, &mut self.arguments)?;
            if self.buffer.capacity() == 0 {
                self.renew(0);
            }
        }
        Ok(self.is_whole)
    }

    pub fn finish_command(&mut self) {
        self.is_whole = false;
        self.arguments.clear();
        self.arguments.shrink_to(KEPT_ARGUMENTS);
    }

    /// The size of the earlier buffers that now only running commands can have slices of.
    pub fn take_retired(&mut self) -> usize {
        if self.arguments.is_empty() { take(&mut self.retired) } else { 0 }
    }

    /// Makes the buffer large enough for the parser to get on. Says whether there was room.
    pub fn make_room(&mut self, holding: &mut Holding) -> bool {
        let (awaited, length) = (self.parser.awaited(), self.buffer.len());
        // The start of the buffer is still in the processor's cache, and the rest is not.
        if length == 0 && spare(&self.buffer) < self.capacity {
            let _ = self.buffer.try_reclaim(self.capacity);
        }
        if awaited.map_or(spare(&self.buffer) > self.usual / 4, |it| it <= self.buffer.capacity()) {
            return true;
        }
        let most = REDIS_READ_BYTES.min(holding.allowance());
        self.usual = (4 * self.usual).clamp(REDIS_IDLE_READ_BYTES, most);
        let size = self.usual.max(awaited.unwrap_or(2 * length));
        if size == self.capacity && self.buffer.try_reclaim(size - length) {
            return true;
        }
        holding.take(size, self.parser.received()).then(|| self.renew(size)).is_some()
    }

    fn renew(&mut self, size: usize) {
        let old = replace(&mut self.buffer, BytesMut::with_capacity(size));
        self.buffer.extend_from_slice(&old);
        self.retired += replace(&mut self.capacity, size);
    }

    /// Moves what fits from the backlog to the buffer. Says whether there was a backlog.
    pub fn refill(&mut self) -> bool {
        let Some((chunk, _)) = self.backlog.front_mut() else { return false };
        let count = chunk.len().min(spare(&self.buffer));
        self.buffer.extend_from_slice(&chunk[..count]);
        chunk.advance(count);
        if let Some((_, size)) = self.backlog.pop_front_if(|(chunk, _)| chunk.is_empty()) {
            self.backlog_bytes -= size;
        }
        true
    }

    pub fn is_backlog_full(&self) -> bool {
        self.backlog_bytes + self.discarded >= REDIS_BACKLOG_BYTES
    }

    /// For reading on while nothing is parsed. Says whether there was room.
    pub fn make_backlog_room(&mut self, holding: &mut Holding) -> bool {
        let size = holding.allowance();
        if spare(self.end()) == 0 {
            if !holding.take(size, self.backlog_bytes) {
                return false;
            }
            self.backlog.push_back((BytesMut::with_capacity(size), size));
            self.backlog_bytes += size;
        }
        true
    }

    /// Where to read to, once room has been made.
    pub fn end(&mut self) -> &mut BytesMut {
        self.backlog.back_mut().map_or(&mut self.buffer, |(chunk, _)| chunk)
    }

    /// For when no more commands will be begun.
    pub fn discard(&mut self) {
        let unparsed = self.backlog.iter().map(|(chunk, _)| chunk.len()).sum::<usize>();
        let discarded = self.discarded + self.buffer.len() + unparsed;
        *self = Self { retired: self.retired + self.capacity, discarded, ..Self::default() };
    }

    pub fn trim(&mut self) {
        let is_between_commands = self.is_empty() && self.unfinished_bytes() == 0;
        if is_between_commands && self.held() > 2 * REDIS_IDLE_READ_BYTES {
            self.renew(0);
            (self.usual, self.arguments, self.backlog) = Default::default();
        }
    }
}
