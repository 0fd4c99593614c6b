//! Passes other nodes' bulletins to this one's Redis ports: each once, and in its sender's order.

use std::sync::{OnceLock, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use ringkv_protocol::PeerId;
use ringkv_protocol::format::{Bulletin, Outcome, Topic};

/// It is called by the task of a link, and so must not wait.
pub trait Listener: Send + Sync {
    fn hear(&self, topic: &Topic) -> Outcome;

    /// Some bulletins never came, because a link was down.
    fn missed_some(&self);
}

#[derive(Default)]
pub(crate) struct Bulletins {
    pub listener: OnceLock<Weak<dyn Listener>>,
    /// Each sender's latest session and number.
    latest: Mutex<HashMap<PeerId, (u64, u64)>>,
}

impl Bulletins {
    /// A repeat gets no outcomes.
    pub fn hear(
        &self,
        from: PeerId,
        Bulletin { session, number, topics }: &Bulletin,
    ) -> Vec<Outcome> {
        let Some(listener) = self.listener.get().and_then(Weak::upgrade) else { return Vec::new() };
        let mut latest = self.latest.lock();
        let known = latest.get(&from).filter(|it| it.0 == *session).map(|it| it.1);
        if known.is_some_and(|known| *number <= known) {
            return Vec::new();
        } else if known.is_some_and(|known| *number - known > 1) {
            listener.missed_some();
        }
        latest.insert(from, (*session, *number));
        topics.iter().map(|topic| listener.hear(topic)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[derive(Default)]
    struct Notes(Mutex<String>);

    impl Listener for Notes {
        fn hear(&self, _: &Topic) -> Outcome {
            self.0.lock().push('h');
            Outcome::Integer(1)
        }

        fn missed_some(&self) {
            self.0.lock().push('!');
        }
    }

    #[test]
    fn a_repeat_is_dropped_and_a_gap_is_told_but_a_new_run_starts_anywhere() {
        let (bulletins, notes) = (Bulletins::default(), Arc::new(Notes::default()));
        assert!(bulletins.listener.set(Arc::downgrade(&notes) as _).is_ok());
        for (session, number) in [(1, 5), (1, 6), (1, 6), (1, 5), (1, 8), (2, 3), (2, 4)] {
            bulletins.hear(PeerId(1), &Bulletin { session, number, topics: vec![Topic::Patterns] });
        }
        assert_eq!(*notes.0.lock(), "hh!hhh");
    }
}
