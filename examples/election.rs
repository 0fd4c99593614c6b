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
    name: &'static str,
    controller: ActorRef<ControllerMessage>,
    elected: mpsc::UnboundedSender<&'static str>,
}

enum Message {
    Changed(Result<Delivery, Error>),
    Renew,
}

impl ractor::Message for Message {}

impl Candidate {
    /// Stores its name for a term if the batch's expectation holds, and says whether it did.
    async fn claim(
        &self,
        myself: &ActorRef<Message>,
        expectation: Batch,
    ) -> Result<bool, ActorProcessingErr> {
        let batch = expectation.store_with_ttl(KEY, self.name, TERM);
        let has_won =
            ractor::call!(self.controller, ControllerMessage::Apply, batch)??.missed.is_none();
        if has_won {
            myself.send_after(TERM / 3, || Message::Renew);
        }
        Ok(has_won)
    }

    async fn stand(&self, myself: &ActorRef<Message>) -> Result<(), ActorProcessingErr> {
        if self.claim(myself, Batch::new().expect_missing(KEY)).await? {
            self.elected.send(self.name)?;
        }
        Ok(())
    }
}

impl Actor for Candidate {
    type Msg = Message;
    type State = ();
    type Arguments = ();

    /// It watches before it stands, so that no vacancy falls in between.
    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> Result<(), ActorProcessingErr> {
        let subscriber = Subscriber::new(myself.clone(), Message::Changed);
        ractor::call!(self.controller, ControllerMessage::Watch, Interest::key(KEY), subscriber)??;
        self.stand(&myself).await
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Changed(delivery) => match delivery?.into_event() {
                Event::Store { .. } => Ok(()),
                // It has expired or been deleted, or nobody knows.
                _ => self.stand(&myself).await,
            },
            Message::Renew => {
                self.claim(&myself, Batch::new().expect(KEY, self.name)).await.map(drop)
            }
        }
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
