//! An actor of your own that talks to ringkv's controller actor, on a node with no network.

use ringkv::ractor::{self, Actor, ActorProcessingErr, ActorRef};
use ringkv::{Bytes, ControllerMessage, Node};

/// Notes each visitor, and greets those it has seen before.
struct Doorkeeper;

impl Actor for Doorkeeper {
    type Msg = String;
    type State = ActorRef<ControllerMessage>;
    type Arguments = ActorRef<ControllerMessage>;

    async fn pre_start(
        &self,
        _: ActorRef<String>,
        controller: Self::Arguments,
    ) -> Result<Self::State, ActorProcessingErr> {
        Ok(controller)
    }

    async fn handle(
        &self,
        _: ActorRef<String>,
        visitor: String,
        controller: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let key = Bytes::from(visitor.clone());
        match ractor::call_t!(controller, ControllerMessage::Store, 5000, key, Bytes::new())?? {
            None => println!("hello, {visitor}"),
            Some(_) => println!("welcome back, {visitor}"),
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), ActorProcessingErr> {
    let node = Node::builder("a").temporary().start().await?;
    let controller = node.ring().controller();

    let (doorkeeper, finished) = Actor::spawn(None, Doorkeeper, controller.clone()).await?;
    for visitor in ["fox", "owl", "fox"] {
        doorkeeper.cast(visitor.to_owned())?;
    }
    doorkeeper.drain()?;
    finished.await?;

    println!("visitors: {}", ractor::call_t!(controller, ControllerMessage::NumKeys, 5000)??);
    Ok(node.stop().await?)
}
