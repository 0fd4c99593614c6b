//! Gateways that die, which no program can bring about through the library.

use ringkv_protocol::base::limits::{MAX_TIMEOUT, MIN_CACHE_BYTES};
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::Op;
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::*;
use crate::net::Credentials;

const PATIENCE: Duration = Duration::from_secs(30);

fn network(listener: Option<TcpListener>, seeds: Vec<String>) -> Network {
    let credentials = Credentials { cookie: "a cookie for tests".into(), tls: None };
    Network { credentials, listener, seeds }
}

async fn start(name: &str) -> (RunningNode, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let config = NodeConfig {
        name: name.into(),
        storage: Storage::Temporary,
        network: Some(network(Some(listener), Vec::new())),
        address: Some(address.clone()),
        redis_cluster: None,
        bootstrap: None,
        tls: None,
        id: None,
        capacity: None,
        stated: StatedSettings { m: Some(1), ..StatedSettings::default() },
        evict_after: PATIENCE,
        cache_bytes: MIN_CACHE_BYTES,
    };
    (RunningNode::start(config).await.unwrap(), address)
}

#[tokio::test]
async fn a_node_whose_gateway_dies_stops_with_an_error() {
    let (node, _) = start("mute").await;
    node.endpoint.router.gateway.get().unwrap().kill();
    let error = timeout(PATIENCE, node.finished()).await.unwrap().unwrap_err().to_string();
    assert!(error.contains("gateway"), "{error}");
    assert_eq!(node.readiness(), Err(Error::Stopped));
}

#[tokio::test]
async fn a_connection_whose_gateway_dies_answers_every_call() {
    let (_node, address) = start("deserted").await;
    let endpoint = Endpoint::connect(network(None, vec![address]), PATIENCE).await.unwrap();
    let call = async |op| {
        let call = Call::Keyed { ops: vec![op], owner: None, via: None };
        timeout(PATIENCE, endpoint.call(call, MAX_TIMEOUT)).await.unwrap().err()
    };
    assert_eq!(call(Op::Delete { key: "k".into() }).await, None);
    endpoint.router.gateway.get().unwrap().kill();
    let under_way = call(Op::Delete { key: "k".into() }).await;
    assert!(matches!(under_way, Some(Error::Unknown(_) | Error::Stopped)), "{under_way:?}");
    assert_eq!(call(Op::Retrieve { key: "k".into() }).await, Some(Error::Stopped));
}
