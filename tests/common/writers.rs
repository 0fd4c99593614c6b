//! Constant writes, with a record of those that were acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ringkv::{Error, Ring};
use tokio::task::JoinSet;

use super::eventually;

const WRITERS: usize = 8;

pub struct Writers {
    tasks: JoinSet<Written>,
    stop: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
}

#[derive(Default)]
pub struct Written {
    /// Each key's value is the key itself.
    pub keys: Vec<String>,
    pub errors: Vec<Error>,
}

impl Writers {
    /// Every write has a new key that begins with `prefix`.
    pub fn start(ring: &Ring, prefix: &str) -> Self {
        let mut writers =
            Self { tasks: JoinSet::new(), stop: Arc::default(), count: Arc::default() };
        for writer in 0..WRITERS {
            let (ring, stop, count) = (ring.clone(), writers.stop.clone(), writers.count.clone());
            let prefix = format!("{prefix}:{writer}");
            writers.tasks.spawn(async move {
                let mut written = Written::default();
                for number in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                    let key = format!("{prefix}:{number}");
                    match ring.store(&key, &key).await {
                        Ok(old) => {
                            assert_eq!(old, None, "the write of {key} was applied twice");
                            written.keys.push(key);
                            count.fetch_add(1, Ordering::Relaxed);
                        }
                        Err(error) => written.errors.push(error),
                    }
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                written
            });
        }
        writers
    }

    #[track_caller]
    pub fn await_more(&self, writes: usize) {
        let count = || self.count.load(Ordering::Relaxed);
        let goal = count() + writes;
        eventually("more writes are acknowledged", || (count() >= goal).then_some(()));
    }

    pub async fn stop(self) -> Written {
        self.stop.store(true, Ordering::Relaxed);
        let mut all = Written::default();
        for written in self.tasks.join_all().await {
            all.keys.extend(written.keys);
            all.errors.extend(written.errors);
        }
        all
    }
}

impl Written {
    pub async fn assert_kept(&self, ring: &Ring) {
        let check = async |key: &String| {
            let found = ring.retrieve(key).await.unwrap();
            assert_eq!(found.as_deref(), Some(key.as_bytes()), "{key} was acknowledged");
        };
        stream::iter(&self.keys).for_each_concurrent(128, check).await;
    }
}
