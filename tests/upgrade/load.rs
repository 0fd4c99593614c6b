//! Redis clients of each node, which know what each of their keys may hold.

use std::collections::BTreeMap;
use std::mem::take;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::Connection;

use crate::common::{PATIENCE, eventually};

const CLIENTS_OF_A_NODE: u64 = 4;
const KEYS_OF_A_CLIENT: u32 = 2000;

/// For each key its last known value, and then those of the writes that were not acknowledged.
pub type Ledger = BTreeMap<String, Vec<Option<String>>>;

#[derive(Default)]
pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Ledger>>,
}

#[derive(Default)]
struct Shared {
    /// The Redis port of each node that has had clients, while it has one.
    ports: Mutex<BTreeMap<String, Option<String>>>,
    /// Each with the node whose client got it.
    errors: Mutex<Vec<(String, String)>>,
    answers: AtomicU64,
    stop: AtomicBool,
}

impl Load {
    /// A node that has had clients before gets the same ones back.
    pub fn attach(&mut self, node: &str, port: String) {
        if self.shared.ports.lock().unwrap().insert(node.into(), Some(port)).is_none() {
            for _ in 0..CLIENTS_OF_A_NODE {
                let (shared, node, id) = (self.shared.clone(), node.to_owned(), self.clients.len());
                self.clients.push(thread::spawn(move || shared.run_client(&node, id)));
            }
        }
    }

    /// Its clients go on until their connections end, and make no new ones.
    pub fn detach(&self, node: &str) {
        self.shared.ports.lock().unwrap().insert(node.into(), None);
    }

    pub fn answers(&self) -> u64 {
        self.shared.answers.load(Ordering::Relaxed)
    }

    pub fn await_more(&self, answers: u64) {
        let goal = self.answers() + answers;
        eventually("more is answered", || (self.answers() >= goal).then_some(()));
    }

    /// The errors since the last call, but for those of one node's clients.
    pub fn take_errors_beside(&self, node: &str) -> Vec<(String, String)> {
        let errors = take(&mut *self.shared.errors.lock().unwrap());
        errors.into_iter().filter(|(of, _)| of != node).collect()
    }

    pub fn stop(&mut self) -> Ledger {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.clients.drain(..).flat_map(|client| client.join().expect("a wrong answer")).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    fn connect(&self, node: &str) -> Option<Connection> {
        let port = self.ports.lock().unwrap()[node].clone()?;
        let client = redis::Client::open(format!("redis://{port}")).unwrap();
        let connection = client
            .get_connection_with_timeout(PATIENCE)
            .inspect_err(|it| self.note(node, it))
            .ok()?;
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        Some(connection)
    }

    fn note(&self, node: &str, error: &redis::RedisError) {
        self.errors.lock().unwrap().push((node.into(), error.to_string()));
    }

    fn run_client(&self, node: &str, id: usize) -> Ledger {
        let (mut rng, mut ledger) = (fastrand::Rng::with_seed(id as u64), Ledger::new());
        let mut connection = None;
        while !self.stop.load(Ordering::Relaxed) {
            connection = connection.or_else(|| self.connect(node));
            let Some(open) = &mut connection else {
                thread::sleep(Duration::from_millis(10));
                continue;
            };
            let key = format!("load:{}:{id}", rng.u32(..KEYS_OF_A_CLIENT));
            let possible = ledger.entry(key.clone()).or_insert(vec![None]);
            let padding = if rng.u16(..500) == 0 { 300_000 } else { 100 };
            let value = format!("{}{}", rng.u64(..), "v".repeat(rng.usize(..padding)));
            let (command, new) = match rng.u8(..10) {
                0..3 => (redis::cmd("GET").arg(&key).clone(), None),
                3 => (redis::cmd("GETDEL").arg(&key).clone(), Some(None)),
                _ => (redis::cmd("GETSET").arg(&key).arg(&value).clone(), Some(Some(value))),
            };
            // A write that was not acknowledged may take effect at any later time.
            match command.query::<Option<String>>(open) {
                Ok(found) => {
                    let place = possible.iter().position(|it| *it == found);
                    let place = place.unwrap_or_else(|| panic!("{key} holds what it cannot"));
                    if place > 0 {
                        possible.remove(place);
                    }
                    possible[0] = new.unwrap_or(found);
                    self.answers.fetch_add(1, Ordering::Relaxed);
                }
                Err(error) => {
                    possible.extend(new);
                    self.note(node, &error);
                    connection = None;
                }
            }
        }
        ledger
    }
}
