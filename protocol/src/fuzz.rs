//! Any bytes from a peer: as a frame, and as a message that a controller and a process then take.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::settings::StatedSettings;
use crate::base::time::Moment;
use crate::controller::{Call, Context, Controller, Input};
use crate::format::codec::{decode, encode};
use crate::format::{
    Applicant, Command, Conclusion, Contact, Keyspace, Message, Notice, Request, RingMap, Version,
    Work,
};
use crate::link::Channel;
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;
use crate::{Partition, PeerId, RingId};

const STAMP: Stamp = Stamp { index: 1, wall: 1000 };

/// Panics on a fault.
pub fn run(mut bytes: &[u8]) {
    if let Ok(frame) = decode(bytes) {
        let _ = Channel::default().receive(frame);
    }
    let contact = Contact { start: 0, address: Some("a:1".into()), redis_cluster: None };
    let partition =
        Some(if bytes.len().is_multiple_of(2) { Partition::Hash } else { Partition::Ordered });
    let stated = StatedSettings { m: Some(1), partition, ..StatedSettings::default() };
    let (node, name) = (PeerId(1), "a".into());
    let founder = Applicant { node, name, id: None, capacity: None, contact, stated };
    let map = RingMap::found(RingId(1), &founder, Version::NEWEST).expect("the settings are sound");
    let (mut keyspace, settings) = (Keyspace::founding(&map, 0), map.settings);
    let mut table = Table::new(Box::new(BTreeMap::new()));
    let cx = &mut Context { now: Moment::ZERO, wall: 1, effects: &mut Vec::new() };
    let mut controller = Controller::new(cx, PeerId(2), false, Vec::new(), Some(map.into()), 0);
    controller.handle(cx, Input::Call((), Call::Status, Duration::from_secs(1)));

    while let Ok((message, rest)) = postcard::take_from_bytes::<Message>(bytes) {
        bytes = rest;
        let again: Message = decode(&encode(&message)).expect("what was decoded encodes");
        let command = match again {
            Message::Request(Request { work: Work::Keyed(keyed), .. }) => {
                settings.check_ops(&keyed.ops).ok().map(|_| Command::Ops(keyed.ops))
            }
            Message::Request(Request { work: Work::Once(keyed, once), .. }) => {
                settings.check_ops(&keyed.ops).ok().map(|_| Command::Once(once.tag, keyed.ops))
            }
            Message::Offer(_, parcel) => Some(Command::Decide(parcel)),
            Message::OfferWith(_, parcel, enclosure) => {
                Some(Command::DecideWith(parcel, enclosure))
            }
            Message::Request(Request { work: Work::Prepare { prepare, .. }, .. }) => {
                let checked = settings
                    .check_transaction(&prepare.ops, prepare.premises.iter().map(|it| &it.0));
                checked.ok().map(|_| Command::Prepare(prepare))
            }
            Message::Request(Request { work: Work::Look(look), .. }) => {
                if settings.check_transaction(&look.ops, look.keys.iter().map(|it| &it.0)).is_ok() {
                    let _ = keyspace.look(&mut table, STAMP, &look).expect("no fault");
                }
                None
            }
            Message::Notice(_, Notice::Commit(id)) => {
                Some(Command::Conclude(vec![(id, Conclusion::Commit)]))
            }
            Message::Notice(_, Notice::Abort(id)) => {
                Some(Command::Conclude(vec![(id, Conclusion::Abort)]))
            }
            Message::Notice(_, Notice::Alive(id)) => Some(Command::Fence(id)),
            _ => None,
        };
        if let Some(command) = command {
            keyspace.apply(&mut table, STAMP, command).expect("no fault");
        }
        controller.handle(cx, Input::Message(node, message));
    }
}

#[test]
fn small_random_bytes_break_nothing() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        run(&(0..rng.usize(..60)).map(|_| rng.u8(..4)).collect::<Vec<_>>());
    }
}
