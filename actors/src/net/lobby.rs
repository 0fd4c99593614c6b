//! Where connections wait until they have proved themselves. Each gets little time, and when it is
//! full the oldest makes way, so silent ones keep nobody out.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringkv_protocol::base::limits::{ACCEPT_PAUSE, LOBBY_CONNECTIONS};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::files::{self, Files};

/// A lobby has one place for this many of the files that the program may open.
const FILES_PER_GUEST: usize = 16;

#[derive(Clone)]
pub struct Lobby(Arc<Mutex<Guests>>);

struct Guests {
    room: usize,
    _files: Files,
    arrivals: u64,
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
}

/// Dropping it leaves the lobby.
pub struct Stay {
    lobby: Lobby,
    number: u64,
    displaced: oneshot::Receiver<()>,
    until: Instant,
}

/// For a port whose guests have been admitted as clients, and so have their files.
impl Default for Lobby {
    fn default() -> Self {
        Self::keeping_files(0)
    }
}

impl Lobby {
    /// Keeps so many files back for each place, so that no number of clients closes the port.
    pub fn keeping_files(each: usize) -> Self {
        Self::with_room((files::limit() / FILES_PER_GUEST).clamp(1, LOBBY_CONNECTIONS), each)
    }

    fn with_room(room: usize, files_each: usize) -> Self {
        let _files = Files::keep(room * files_each);
        Self(Arc::new(Mutex::new(Guests { room, _files, arrivals: 0, waiting: BTreeMap::new() })))
    }

    /// Keeps a node's own files from the clients of every port in the program, until it is dropped.
    pub fn keep_files_for_node(has_links: bool) -> Box<dyn Send + Sync> {
        Box::new(Files::for_node(has_links))
    }

    /// A Redis client's file, if one is left. It is given back when it is dropped.
    pub fn admit_client() -> Option<impl Send> {
        Files::for_client()
    }

    /// How many Redis clients the program has files for.
    pub fn most_clients() -> usize {
        files::most_clients()
    }

    /// Lets a guest that has made way close its socket, before another is accepted.
    pub async fn let_out(&self) {
        if self.is_full() {
            tokio::task::yield_now().await;
        }
    }

    fn is_full(&self) -> bool {
        let guests = self.0.lock();
        guests.waiting.len() >= guests.room
    }

    pub fn enter(&self, patience: Duration) -> Stay {
        let ((sender, displaced), mut guests) = (oneshot::channel(), self.0.lock());
        if guests.waiting.len() >= guests.room {
            guests.waiting.pop_first();
        }
        guests.arrivals += 1;
        let number = guests.arrivals;
        guests.waiting.insert(number, sender);
        Stay { lobby: self.clone(), number, displaced, until: Instant::now() + patience }
    }
}

impl Stay {
    /// Gives `None` if the connection's time in the lobby runs out first.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.over() => None,
            done = work => Some(done),
        }
    }

    pub async fn over(&mut self) {
        if !self.displaced.is_terminated() {
            let _ = timeout_at(self.until, &mut self.displaced).await;
        }
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        self.lobby.0.lock().waiting.remove(&self.number);
    }
}

/// Failures mostly mean that too many files are open, which passes as connections close.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, address)) => {
                let _ = stream.set_nodelay(true);
                return (stream, address);
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn the_oldest_makes_way_and_the_rest_run_out_of_time() {
        let (lobby, long) = (Lobby::with_room(3, 1), Duration::from_secs(3600));
        let mut stays: Vec<_> = (0..4).map(|_| lobby.enter(long)).collect();
        assert_eq!(stays[0].during(ready(())).await, None);
        assert_eq!(stays[0].during(ready(())).await, None);
        assert_eq!(stays[1].during(ready(())).await, Some(()));
        stays.pop();
        assert_eq!(lobby.enter(Duration::from_millis(1)).during(pending::<()>()).await, None);
        assert_eq!(stays[1].during(ready(())).await, Some(()));
    }
}
