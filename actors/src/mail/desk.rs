//! Where a controller's inputs wait. Its actor is woken once for all of them.

use std::sync::OnceLock;

use parking_lot::Mutex;
use ractor::ActorRef;
use ringkv_protocol::controller::Input;

use super::{Completion, ControllerMessage, Internal, Signal};

/// The room that is worth keeping after a burst.
const KEPT_INPUTS: usize = 1024;

#[derive(Default)]
pub(crate) struct Desk {
    actor: OnceLock<ActorRef<ControllerMessage>>,
    /// `None` unless the actor runs.
    inputs: Mutex<Option<Vec<Input<Completion>>>>,
}

impl Desk {
    pub fn open(&self, actor: ActorRef<ControllerMessage>) {
        let _ = self.actor.set(actor);
        *self.inputs.lock() = Some(Vec::new());
    }

    /// A call is dropped outside the lock, since that runs its caller's code.
    pub fn close(&self) {
        let unread = self.inputs.lock().take();
        drop(unread);
    }

    pub fn put(&self, input: Input<Completion>) {
        let mut desk = self.inputs.lock();
        let Some(inputs) = &mut *desk else { return };
        inputs.push(input);
        let is_first = inputs.len() == 1;
        drop(desk);
        if let Some(actor) = self.actor.get().filter(|_| is_first) {
            let _ = actor.cast(ControllerMessage::Internal(Internal(Signal::Inputs)));
        }
    }

    /// Swaps what has come with `empty`.
    pub fn take(&self, empty: &mut Vec<Input<Completion>>) {
        empty.shrink_to(KEPT_INPUTS);
        self.inputs.lock().iter_mut().for_each(|inputs| std::mem::swap(inputs, empty));
    }
}
