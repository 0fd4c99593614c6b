//! The clients' share of a node's memory, which both ports draw on.
//!
//! A connection asks before it takes on more. Within its small allowance it is never refused.
//! Beyond that it needs room in the account, and queues for that once it has nothing else to do.
//! Those who queue may hold all the room between them, so one at a time may overdraw the account.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use ringkv_protocol::base::limits::{
    REDIS_ALLOWANCES_BYTES, REDIS_BATCH_BYTES, REDIS_BUSY_PATIENCE, REDIS_CHECK_ROOM_EVERY,
    REDIS_HOG_PATIENCE, REDIS_MAX_ALLOWANCE_BYTES, REDIS_MIN_ALLOWANCE_BYTES,
};
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use crate::Error;

/// A connection has an allowance for each of its input, commands, replies and idle buffers.
const ALLOWANCES: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// With a node that has no room, and with a process that is busy.
    pub busy: Duration,
    /// With a client that holds memory which others wait for.
    pub hog: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { busy: REDIS_BUSY_PATIENCE, hog: REDIS_HOG_PATIENCE }
    }
}

pub(super) struct Room {
    pub memory: Memory,
    pub patience: Patience,
    connections: AtomicUsize,
    /// The lock is fair, and whoever has it is first in the queue.
    queue: Arc<Mutex<()>>,
    queued: AtomicUsize,
    overdraft: Arc<Semaphore>,
    is_closing: AtomicBool,
}

/// The right to take room once. The queue moves on when it has been used.
#[derive(Default)]
struct Pass {
    _first: Option<OwnedMutexGuard<()>>,
    overdraft: Option<OwnedSemaphorePermit>,
}

/// Counts a connection as queued, however its wait ends.
struct Queued(Arc<Room>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.queued.fetch_sub(1, Relaxed);
    }
}

impl Room {
    pub fn new(memory: Memory, patience: Patience) -> Arc<Self> {
        Arc::new(Self {
            memory,
            patience,
            connections: AtomicUsize::new(0),
            queue: Arc::default(),
            queued: AtomicUsize::new(0),
            overdraft: Arc::new(Semaphore::new(1)),
            is_closing: AtomicBool::new(false),
        })
    }

    /// From now on nothing waits for room or for a busy process, so that the ports drain in time.
    pub fn close(&self) {
        self.is_closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    pub fn is_wanted(&self) -> bool {
        self.queued.load(Relaxed) > 0
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    fn allowance(&self) -> usize {
        let share = REDIS_ALLOWANCES_BYTES / self.connections().max(1);
        share.clamp(REDIS_MIN_ALLOWANCE_BYTES, REDIS_MAX_ALLOWANCE_BYTES)
    }

    async fn queue_for_pass(self: Arc<Self>) -> Option<Pass> {
        self.queued.fetch_add(1, Relaxed);
        let _queued = Queued(self.clone());
        let turn = async {
            let first = self.queue.clone().lock_owned().await;
            loop {
                if self.memory.has_room(Use::Clients) {
                    return Some(Pass { _first: Some(first), overdraft: None });
                } else if let Ok(overdraft) = self.overdraft.clone().try_acquire_owned() {
                    return Some(Pass { _first: Some(first), overdraft: Some(overdraft) });
                } else if self.is_closing() {
                    return None;
                }
                // Any part of the node may free the room, and the account tells nobody.
                sleep(REDIS_CHECK_ROOM_EVERY).await;
            }
        };
        timeout(self.patience.busy, turn).await.ok().flatten()
    }
}

/// What one connection holds of the room.
pub(super) struct Holding {
    room: Arc<Room>,
    charge: Charge,
    /// Charged in this turn and not yet used, so that small commands need not each ask the account.
    credit: usize,
    allowance: usize,
    wait: Option<Pin<Box<dyn Future<Output = Option<Pass>> + Send + Sync>>>,
    pass: Option<Pass>,
    /// With what it held before. It is repaid when the connection is back to that.
    overdraft: Option<(OwnedSemaphorePermit, usize)>,
}

impl Holding {
    pub fn new(room: Arc<Room>) -> Self {
        room.connections.fetch_add(1, Relaxed);
        let (charge, allowance) = (room.memory.charge(Use::Clients, 0), room.allowance());
        Self { room, charge, credit: 0, allowance, wait: None, pass: None, overdraft: None }
    }

    pub fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    pub fn allowance(&self) -> usize {
        self.allowance
    }

    pub fn is_overdrawn(&self) -> bool {
        self.overdraft.is_some()
    }

    /// Asks for `bytes` more for a purpose for which the connection has `already` so many.
    pub fn take(&mut self, bytes: usize, already: usize) -> bool {
        if self.take_if_free(bytes, already) {
            return true;
        }
        // A pass covers a run of small commands, or each would have to queue.
        self.pass.take().map(|_pass| self.draw(bytes, REDIS_BATCH_BYTES)).is_some()
    }

    /// For work ahead of its turn, which must not use up the pass that other work has queued for.
    pub fn take_if_free(&mut self, bytes: usize, already: usize) -> bool {
        if already < self.allowance && bytes <= self.allowance {
            return true;
        }
        if let Some(left) = self.credit.checked_sub(bytes) {
            self.credit = left;
            return true;
        }
        if self.room.is_wanted() {
            return false;
        }
        let reserved = self.room.memory.reserve(Use::Clients, bytes);
        reserved.map(|_reserved| self.draw(bytes, REDIS_MAX_ALLOWANCE_BYTES)).is_some()
    }

    fn draw(&mut self, bytes: usize, at_least: usize) {
        self.credit = at_least.saturating_sub(bytes);
        self.charge.set(self.charge.bytes() + bytes + self.credit);
    }

    /// Ends a turn with what the connection truly holds.
    pub fn settle(&mut self, bytes: usize) {
        self.charge.set(bytes);
        (self.credit, self.pass, self.allowance) = (0, None, self.room.allowance());
        self.overdraft.take_if(|&mut (_, before)| {
            bytes <= before.max(ALLOWANCES * self.allowance)
                || self.room.memory.has_room(Use::Clients)
        });
    }

    /// After it the next [`Self::take`] succeeds. If it is cancelled, the connection keeps its place
    /// and holds up those behind, until it waits again or calls [`Self::leave_queue`].
    pub async fn wait(&mut self) -> Result<(), Error> {
        let mut pass = Pass::default();
        if !self.is_overdrawn() {
            let queue = || Box::pin(self.room.clone().queue_for_pass()) as _;
            let ended = self.wait.get_or_insert_with(queue).await;
            self.wait = None;
            pass = ended.ok_or(Error::Busy)?;
            self.overdraft = pass.overdraft.take().map(|permit| (permit, self.bytes()));
        }
        self.pass = Some(pass);
        Ok(())
    }

    pub fn is_in_queue(&self) -> bool {
        self.wait.is_some() || self.pass.is_some()
    }

    pub fn leave_queue(&mut self) {
        self.wait = None;
    }

    /// For a command that runs alone, and has `already` so much of its reply.
    pub async fn grow(&mut self, bytes: usize, already: usize) -> Result<(), Error> {
        while !self.take(bytes, already) {
            self.wait().await?;
        }
        // Room may have come by itself, and an unused pass would hold up the queue.
        self.pass = None;
        Ok(())
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.room.connections.fetch_sub(1, Relaxed);
    }
}
