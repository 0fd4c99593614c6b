//! Tells the ring that a node lives while it opens its folder, so that it is not evicted.
//!
//! It sends no heartbeat, so its neighbours go on without it. It only refutes the rumour that it is
//! down, and a node is evicted on that rumour alone.

use crate::PeerId;
use crate::format::{Message, Phase, Rumour};

/// What to send on every link, several times a second.
pub fn herald_question() -> Message {
    Message::WantRumours
}

/// What the node `me` answers to a peer's message.
pub fn herald_answer(me: PeerId, message: &Message) -> Option<Message> {
    let Message::Rumours(rumours) = message else { return None };
    let said = rumours.iter().find(|(node, _)| *node == me).map_or_else(Rumour::default, |it| it.1);
    // Nobody sends requests, or hands a leadership, to a node that is closing.
    let lives = Rumour { version: said.version.saturating_add(1), up: Some((Phase::Closing, 0)) };
    (said.up != lives.up).then(|| Message::Rumours(vec![(me, lives)]))
}
