//! Actors as another program would write them, with ractor as its own dependency.

use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use ringkv::{Bytes, Ring};

/// Its messages are numbers, which ractor can send to other programs.
pub struct Remotable;

#[cfg_attr(feature = "async-trait", ractor::async_trait)]
impl Actor for Remotable {
    type Msg = u64;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<u64>, (): ()) -> Result<(), ActorProcessingErr> {
        ractor::pg::join("workers".into(), vec![myself.get_cell()]);
        Ok(())
    }
}

pub struct Fetch(pub &'static str, pub RpcReplyPort<Option<Bytes>>);

// ringkv turns on ractor's `cluster`, without which every type is a message.
impl ractor::Message for Fetch {}

pub struct Fetcher(pub Ring);

#[cfg_attr(feature = "async-trait", ractor::async_trait)]
impl Actor for Fetcher {
    type Msg = Fetch;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Fetch>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<Fetch>,
        Fetch(key, reply): Fetch,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        Ok(reply.send(self.0.retrieve(key).await?)?)
    }
}

#[cfg(test)]
mod tests {
    use ractor::registry::{pid_registry, where_is};
    use ringkv::{Cookie, Node};

    use super::*;

    #[tokio::test]
    async fn a_ring_neither_shares_its_actors_nor_touches_the_programs() {
        let (own, _) = Actor::spawn(Some("worker".into()), Remotable, ()).await.unwrap();
        let node = |name| Node::builder(name).temporary().m(1).cookie(Cookie::new("host").unwrap());
        let x = node("x").listen("127.0.0.1:0").start().await.unwrap();
        let y = node("y").join(x.address()).start().await.unwrap();
        x.ring().store("apple", "red").await.unwrap();
        let (fetcher, _) = Actor::spawn(None, Fetcher(y.ring()), ()).await.unwrap();
        assert_eq!(ractor::call!(fetcher, Fetch, "apple").unwrap().unwrap(), "red");

        // A cluster of the program's own would export whatever is remotable.
        let remotable =
            pid_registry::get_all_pids().into_iter().filter(|it| it.supports_remoting());
        assert_eq!(remotable.collect::<Vec<_>>(), [own.get_cell()]);
        assert_eq!(ractor::pg::which_groups(), ["workers"]);
        assert_eq!(ractor::pg::get_members(&"workers".into()), [own.get_cell()]);
        y.stop().await.unwrap();
        x.stop().await.unwrap();
    }

    #[tokio::test]
    async fn nodes_of_one_name_run_side_by_side() {
        let start = async || Node::builder("a").temporary().m(1).start().await.unwrap();
        let nodes = <[Node; 3]>::from(tokio::join!(start(), start(), start()));
        for (number, node) in nodes.iter().enumerate() {
            assert_eq!(node.ring().store("k", number.to_string()).await.unwrap(), None);
        }
        let names = ["node@a", "node@a#2", "storage-1@a#3"];
        assert!(names.into_iter().all(|name| where_is(name).is_some()));
        for node in nodes {
            node.stop().await.unwrap();
        }
        assert!(names.into_iter().all(|name| where_is(name).is_none()));
        let again = start().await;
        assert!(where_is("node@a").is_some() && where_is("node@a#2").is_none());
        again.stop().await.unwrap();
    }
}
