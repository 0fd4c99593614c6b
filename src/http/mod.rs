//! The `--http` port: metrics, health, and a page that draws the ring. It changes nothing, and
//! shows no stored key or value.

mod routes;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ringkv_actors::{Lobby, RunningNode, accept};
use ringkv_protocol::base::limits::{HTTP_HEAD_BYTES, HTTP_PATIENCE};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

use self::routes::Site;
use crate::Error;
use crate::node::listen_on;

/// It answers from before its node starts, which may take long, until it is closed or dropped.
pub(crate) struct HttpPort {
    pub address: SocketAddr,
    node: Arc<OnceLock<Weak<RunningNode>>>,
    task: JoinHandle<()>,
}

impl HttpPort {
    pub async fn open(address: &str) -> Result<Self, Error> {
        let (listener, address) = listen_on(address, "--http").await?;
        let node = Arc::<OnceLock<_>>::default();
        let task = tokio::spawn(serve(listener, Lobby::keeping_files(1), Site::new(node.clone())));
        Ok(Self { address, task, node })
    }

    pub fn show(&self, node: &Arc<RunningNode>) {
        let _ = self.node.set(Arc::downgrade(node));
    }

    /// Returns when the port is free again.
    pub async fn close(&self) {
        self.task.abort();
        while !self.task.is_finished() {
            tokio::task::yield_now().await;
        }
    }
}

impl Drop for HttpPort {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Nobody logs in here, so every connection spends its one request in the lobby.
async fn serve(listener: TcpListener, lobby: Lobby, site: Site) {
    let (site, mut connections) = (Arc::new(site), JoinSet::new());
    loop {
        lobby.let_out().await;
        let (stream, _) = accept(&listener).await;
        while connections.try_join_next().is_some() {}
        let (site, mut stay) = (site.clone(), lobby.enter(HTTP_PATIENCE));
        connections.spawn(async move {
            let answer = |request| async { Ok::<_, Infallible>(site.answer(request).await) };
            let mut http = http1::Builder::new();
            http.keep_alive(false).max_buf_size(HTTP_HEAD_BYTES);
            stay.during(http.serve_connection(TokioIo::new(stream), service_fn(answer))).await;
        });
    }
}
