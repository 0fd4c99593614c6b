//! Actors that elect a leader: a compare-and-swap takes a key with a time to live, its holder renews
//! it, and a watch tells the others the moment that it is gone.
//!
//! A leader that is paused for longer than that time does not notice at once. So whatever it writes
//! as the leader should be a batch that expects the key too.

use std::time::Duration;

use ringkv::ractor::{self, Actor, ActorProcessingErr, ActorRef};
use ringkv::{Batch, ControllerMessage, Delivery, Error, Event, Interest, Node, Subscriber};
use tokio::sync::mpsc;

const KEY: &str = "leader";
const TERM: Duration = Duration::from_secs(1);

struct Candidate {
    /// No other candidate may have it.
    name: &'static str,
    controller: ActorRef<ControllerMessage>,
    elected: mpsc::UnboundedSender<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Leader,
    /// Another holds the key, and the watch will tell when that ends.
    Follower,
    /// The key may be free.
    Undecided,
}

enum Message {
    Changed(Result<Delivery, Error>),
    Tick,
}

impl ractor::Message for Message {}

impl Candidate {
    /// Stores its name for a term, if it holds the key or nobody does.
    async fn claim(&self, role: Role) -> Result<Role, ActorProcessingErr> {
        let expectation = match role {
            Role::Leader => Batch::new().expect(KEY, self.name),
            Role::Undecided => Batch::new().expect_missing(KEY),
            Role::Follower => return Ok(role),
        };
        let batch = expectation.store_with_ttl(KEY, self.name, TERM);
        Ok(match ractor::call!(self.controller, ControllerMessage::Apply, batch)? {
            Ok(applied) if applied.missed.is_none() => Role::Leader,
            Ok(_) if role == Role::Undecided => Role::Follower,
            // It has lost the key, or the ring did not answer. The next tick tries again.
            _ => Role::Undecided,
        })
    }
}

impl Actor for Candidate {
    type Msg = Message;
    type State = Role;
    type Arguments = ();

    /// It watches before it stands, so that no vacancy falls in between.
    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (): (),
    ) -> Result<Role, ActorProcessingErr> {
        let subscriber = Subscriber::new(myself.clone(), Message::Changed);
        ractor::call!(self.controller, ControllerMessage::Watch, Interest::key(KEY), subscriber)??;
        myself.send_interval(TERM / 3, || Message::Tick);
        Ok(Role::Undecided)
    }

    async fn handle(
        &self,
        _: ActorRef<Message>,
        message: Message,
        role: &mut Role,
    ) -> Result<(), ActorProcessingErr> {
        if let Message::Changed(delivery) = message {
            match delivery?.into_event() {
                Event::Store { .. } => return Ok(()),
                // It has expired or been deleted, or nobody knows.
                _ if *role == Role::Follower => *role = Role::Undecided,
                _ => {}
            }
        }
        let had_led = *role == Role::Leader;
        *role = self.claim(*role).await?;
        match (had_led, *role == Role::Leader) {
            (false, true) => self.elected.send(self.name)?,
            (true, false) => println!("{} steps down", self.name),
            _ => {}
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), ActorProcessingErr> {
    let node = Node::builder("a").temporary().start().await?;
    let (elected, mut leaders) = mpsc::unbounded_channel();

    let mut candidates = Vec::new();
    for name in ["fox", "owl", "hare"] {
        let candidate =
            Candidate { name, controller: node.ring().controller(), elected: elected.clone() };
        candidates.push((name, Actor::spawn(None, candidate, ()).await?.0));
    }
    while !candidates.is_empty()
        && let Some(leader) = leaders.recv().await
    {
        println!("{leader} leads, and is killed");
        candidates.extract_if(.., |(name, _)| *name == leader).for_each(|(_, actor)| actor.kill());
    }
    println!("candidates left: {}", candidates.len());
    Ok(node.stop().await?)
}
