//! Watches as streams, and as the subscriptions of actors.

use futures_util::{FutureExt, StreamExt};
use ringkv::ractor::{self, Actor, ActorProcessingErr, ActorRef};
use ringkv::{ControllerMessage, Delivery, Error, Event, Interest, Node, Range, Subscriber};
use ringkv_history::watched::Copy;
use tokio::sync::mpsc;

use crate::{connect, networked};

#[tokio::test]
async fn a_long_listing_among_writes_is_followed_by_exactly_the_later_changes() {
    let node = networked("listed").m(3).start().await.unwrap();
    let (ring, padding) = (connect(&node).await, vec![b'x'; 20_000]);
    ring.store_many((0..300).map(|number| (format!("k{number}"), &padding))).await.unwrap();
    let count = async |counter: u32| {
        for value in 1..=100 {
            ring.store(format!("k{counter}#"), value.to_string()).await.unwrap();
        }
    };
    let mut copy = Copy::default();
    let follow = async {
        while ring.retrieve("k0#").await.unwrap().is_none() {}
        let mut watch = ring.watch(Interest::prefix("k").initial()).await.unwrap();
        while !copy.has_listed || copy.keys.values().filter(|it| *it == "100").count() < 3 {
            // One who stops waiting loses nothing.
            let event = match watch.next_event().now_or_never() {
                Some(event) => event,
                None => watch.next_event().await,
            };
            copy.apply(&event.unwrap()).unwrap();
        }
    };
    tokio::join!(count(0), count(1), count(2), follow);
    assert_eq!((copy.keys.len(), copy.resyncs), (303, 0));
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_watch_ends_with_its_node_and_its_cursor_goes_on_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let start = async || Node::builder("resumed").data(folder.path()).m(2).start().await.unwrap();
    let node = start().await;
    for wrong in [Range::all().limit(3), Range::all().from("b").to("a")] {
        assert!(matches!(node.ring().watch(wrong).await, Err(Error::Invalid(_))));
    }
    let mut watch = node.ring().watch(Interest::key("k")).await.unwrap();
    let cursor = watch.cursor().unwrap();
    node.ring().store("k", "v").await.unwrap();
    let stored = watch.next_event().await.unwrap();
    node.stop().await.unwrap();
    assert_eq!(watch.collect::<Vec<_>>().await, [Err(Error::Stopped)]);

    let node = start().await;
    let mut watch = node.ring().watch(Interest::key("k").after(cursor)).await.unwrap();
    assert_eq!(watch.next_event().await, Ok(stored));
    node.stop().await.unwrap();
}

struct Forwarder;

struct Changed(Result<Delivery, Error>);

impl ractor::Message for Changed {}

impl Actor for Forwarder {
    type Msg = Changed;
    type State = mpsc::UnboundedSender<Changed>;
    type Arguments = Self::State;

    async fn pre_start(
        &self,
        _: ActorRef<Changed>,
        out: Self::State,
    ) -> Result<Self::State, ActorProcessingErr> {
        Ok(out)
    }

    async fn handle(
        &self,
        _: ActorRef<Changed>,
        it: Changed,
        out: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        Ok(out.send(it)?)
    }
}

#[tokio::test]
async fn an_actor_gets_events_as_fast_as_it_takes_them_and_is_told_when_they_end() {
    let node = Node::builder("subscribed").temporary().m(0).start().await.unwrap();
    let (ring, (out, mut messages)) = (node.ring(), mpsc::unbounded_channel());
    let (actor, _) = Actor::spawn(None, Forwarder, out).await.unwrap();
    let subscribe = async |key| {
        let subscriber = Subscriber::new(actor.clone(), Changed);
        ractor::call!(ring.controller(), ControllerMessage::Watch, Interest::key(key), subscriber)
            .unwrap()
            .unwrap()
    };
    subscribe("cancelled").await.cancel();
    subscribe("k").await;
    ring.store("cancelled", "v").await.unwrap();
    for number in 0..20 {
        ring.store("k", vec![number; 400_000]).await.unwrap();
    }
    for number in 0..20 {
        let Changed(delivery) = messages.recv().await.unwrap();
        assert!(messages.len() < 2, "more than a megabyte waits in its mailbox");
        assert!(
            matches!(delivery.unwrap().into_event(), Event::Store { value, .. } if value[0] == number)
        );
    }
    node.stop().await.unwrap();
    assert_eq!(messages.recv().await.unwrap().0.err(), Some(Error::Stopped));
}
