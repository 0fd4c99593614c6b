//! Redis clients that increment counters, with a record of what was acknowledged, and others that
//! check that no read falls behind it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::Connection;

use super::{PATIENCE, eventually};

const CLIENTS: usize = 8;
const COUNTERS: usize = 32;
const READERS_PAUSE: Duration = Duration::from_millis(2);

pub struct Counters {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
    port: String,
}

#[derive(Default)]
struct Shared {
    acknowledged: [AtomicU64; COUNTERS],
    errors: Mutex<Vec<String>>,
    stop: AtomicBool,
}

impl Counters {
    /// The clients share the ports. Each waits for `pause` after every answer.
    pub fn start(ports: &[String], pause: Duration) -> Self {
        let shared = Arc::<Shared>::default();
        let clients = ports.iter().cycle().take(CLIENTS).enumerate().map(|(client, port)| {
            let (shared, connection) = (shared.clone(), connect(port));
            thread::spawn(move || shared.increment(connection, client * COUNTERS / CLIENTS, pause))
        });
        let readers = ports.iter().map(|port| {
            let (shared, connection) = (shared.clone(), connect(port));
            thread::spawn(move || shared.read(connection, pause.max(READERS_PAUSE)))
        });
        Self { clients: clients.chain(readers).collect(), shared, port: ports[0].clone() }
    }

    /// The keys sort as their numbers do.
    pub fn key(number: usize) -> String {
        format!("counter:{:02}", number % COUNTERS)
    }

    /// Waits until every counter has had an increment that was sent after this call.
    #[track_caller]
    pub fn await_all(&self) {
        let counts = || self.shared.acknowledged.iter().map(|it| it.load(Ordering::Relaxed));
        let goals: Vec<_> = counts().map(|count| count + CLIENTS as u64 + 1).collect();
        eventually("every counter is incremented", || {
            counts().zip(&goals).all(|(count, &goal)| count >= goal).then_some(())
        });
    }

    /// Stops the clients. None may have had an error, and each counter must hold the number of
    /// its acknowledged increments.
    #[track_caller]
    pub fn assert_exact(mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        assert_eq!(*self.shared.errors.lock().unwrap(), [""; 0]);
        let mut connection = connect(&self.port);
        for (number, acknowledged) in self.shared.acknowledged.iter().enumerate() {
            let key = Self::key(number);
            let found: u64 = redis::cmd("GET").arg(&key).query(&mut connection).unwrap();
            assert_eq!(found, acknowledged.load(Ordering::Relaxed), "{key}");
        }
    }
}

impl Drop for Counters {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    /// Each pipeline reads every counter twice.
    fn read(&self, mut connection: Connection, pause: Duration) {
        let mut pipeline = redis::pipe();
        (0..2 * COUNTERS).for_each(|number| _ = pipeline.get(Counters::key(number)));
        let mut least = [0; COUNTERS];
        while !self.stop.load(Ordering::Relaxed) {
            for (least, acknowledged) in least.iter_mut().zip(&self.acknowledged) {
                *least = acknowledged.load(Ordering::SeqCst).max(*least);
            }
            let counts = pipeline.query::<Vec<Option<u64>>>(&mut connection);
            let counts =
                counts.map_err(|it| self.errors.lock().unwrap().push(format!("GET: {it}")));
            for (number, count) in counts.into_iter().flatten().enumerate() {
                let count = count.unwrap_or(0);
                let before = std::mem::replace(&mut least[number % COUNTERS], count);
                if count < before {
                    let key = Counters::key(number);
                    self.errors
                        .lock()
                        .unwrap()
                        .push(format!("{key} fell from {before} to {count}"));
                }
            }
            thread::sleep(pause);
        }
    }

    fn increment(&self, mut connection: Connection, first: usize, pause: Duration) {
        for number in (first..).take_while(|_| !self.stop.load(Ordering::Relaxed)) {
            let key = Counters::key(number);
            match redis::cmd("INCR").arg(&key).exec(&mut connection) {
                Ok(()) => _ = self.acknowledged[number % COUNTERS].fetch_add(1, Ordering::Relaxed),
                Err(error) => self.errors.lock().unwrap().push(format!("{key}: {error}")),
            }
            thread::sleep(pause);
        }
    }
}

fn connect(port: &str) -> Connection {
    let client = redis::Client::open(format!("redis://{port}")).unwrap();
    let connection = client.get_connection_with_timeout(PATIENCE).unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    connection
}
