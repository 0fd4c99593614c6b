//! A queue that its one reader empties at a time. A letter costs a lock, where an actor's message
//! costs an allocation and a turn of its own.

use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

/// The room that is worth keeping after a burst.
const KEPT_LETTERS: usize = 1024;

/// Its writers bound it, as they would a mailbox.
pub struct Inbox<T>(Mutex<(Vec<T>, Option<Waker>)>);

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Inbox<T> {
    pub fn put(&self, letter: T) {
        let mut state = self.0.lock();
        state.0.push(letter);
        let reader = state.1.take();
        drop(state);
        reader.into_iter().for_each(Waker::wake);
    }

    /// For one of several letters. Call [`Self::wake`] after the last.
    pub fn put_quietly(&self, letter: T) {
        self.0.lock().0.push(letter);
    }

    pub fn wake(&self) {
        let reader = self.0.lock().1.take();
        reader.into_iter().for_each(Waker::wake);
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().0.is_empty()
    }

    pub fn poll_filled(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (letters, reader) = &mut *self.0.lock();
        if letters.is_empty() {
            *reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Like [`Self::poll_filled`] and then [`Self::take`].
    pub fn poll_take(&self, cx: &mut Context<'_>, empty: &mut Vec<T>) -> Poll<()> {
        self.poll_filled(cx).map(|()| self.take(empty))
    }

    /// Swaps what has come with `empty`.
    pub fn take(&self, empty: &mut Vec<T>) {
        empty.shrink_to(KEPT_LETTERS);
        std::mem::swap(&mut self.0.lock().0, empty);
    }
}
