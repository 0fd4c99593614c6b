//! The scripts that a node has at hand, and the engines that run them. Process 0 keeps the ring's
//! scripts, so one that was loaded anywhere is found from here.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use ringkv_lua::{Engine, Script, sha_of};
use ringkv_protocol::base::limits::{
    CACHED_SCRIPTS_BYTES, EVALUATED_SCRIPTS_BYTES, KEEP_SCRIPT_PATIENCE, LOADED_SCRIPTS_BYTES,
    LONG_SCRIPTS, QUICK_SCRIPT_BYTES, QUICK_SCRIPTS, REDIS_BUSY_PATIENCE, SCRIPT_BYTES,
};
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Op, Outcome};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::reply::{Answer, Reply, UNFITTING_OUTCOME};
use crate::{Error, Ring};

/// What a script takes at hand, beyond its body.
const OVERHEAD: usize = 256;

pub(super) struct Scripts {
    ring: Ring,
    cache: Mutex<Cache>,
    /// The quick ones, and those for long runs.
    benches: [Arc<Bench>; 2],
}

struct Cache {
    by_hash: HashMap<Bytes, Arc<Script>>,
    charge: Charge,
    /// How often it has been emptied. What was fetched before that is not kept.
    flushes: u64,
}

struct Bench {
    places: Arc<Semaphore>,
    idle: Mutex<Vec<Engine>>,
    memory_bytes: usize,
}

/// The right to a thread, and to an engine if that is needed.
pub(super) struct Seat {
    bench: Arc<Bench>,
    engine: Option<Engine>,
    _place: OwnedSemaphorePermit,
}

impl Seat {
    pub fn engine(&mut self) -> Answer<&mut Engine> {
        let engine = self.engine.take().or_else(|| self.bench.idle.lock().pop());
        let engine = engine.map_or_else(|| Engine::new(self.bench.memory_bytes), Ok);
        Ok(self.engine.insert(
            engine.map_err(|cause| Reply::error(format!("ERR Lua cannot start: {cause}")))?,
        ))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.bench.idle.lock().extend(self.engine.take());
    }
}

impl Scripts {
    pub fn new(ring: Ring, memory: &Memory) -> Self {
        let bench = |(places, memory_bytes)| {
            Arc::new(Bench {
                places: Arc::new(Semaphore::new(places)),
                idle: Mutex::default(),
                memory_bytes,
            })
        };
        let cache = Cache {
            by_hash: HashMap::default(),
            charge: memory.charge(Use::Clients, 0),
            flushes: 0,
        };
        let benches =
            [(QUICK_SCRIPTS, QUICK_SCRIPT_BYTES), (LONG_SCRIPTS, SCRIPT_BYTES)].map(bench);
        Self { ring, cache: Mutex::new(cache), benches }
    }

    /// Runs the work on a thread that no actor needs.
    pub async fn on_thread<T: Send + 'static>(
        &self,
        is_long: bool,
        patience: std::time::Duration,
        work: impl FnOnce(&mut Seat) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let bench = self.benches[usize::from(is_long)].clone();
        let place = tokio::time::timeout(patience, bench.places.clone().acquire_owned()).await;
        let _place = place.map_err(|_| Error::Busy)?.map_err(|_| Error::Stopped)?;
        let mut seat = Seat { bench, engine: None, _place };
        tokio::task::spawn_blocking(move || work(&mut seat)).await.map_err(|_| Error::Stopped)
    }

    pub fn forget_cached(&self) {
        let mut cache = self.cache.lock();
        (cache.by_hash, cache.flushes) = (HashMap::default(), cache.flushes + 1);
        cache.charge.set(0);
    }

    fn cached(&self, hash: &[u8]) -> (Option<Arc<Script>>, u64) {
        let cache = self.cache.lock();
        (cache.by_hash.get(hash).cloned(), cache.flushes)
    }

    fn remember(&self, script: &Arc<Script>, flushes: u64) {
        let Cache { by_hash, charge, flushes: now } = &mut *self.cache.lock();
        if charge.bytes() > CACHED_SCRIPTS_BYTES {
            by_hash.clear();
            charge.set(0);
        }
        if *now == flushes
            && by_hash.insert(script.sha().to_owned().into(), script.clone()).is_none()
        {
            charge.set(charge.bytes() + OVERHEAD + script.body().len());
        }
    }

    async fn run(ring: &Ring, op: Op) -> Answer<Outcome> {
        let done = ring.call(Call::Keyed { ops: vec![op], owner: Some(0), via: None }).await?;
        done.into_outcomes()?.0.pop().ok_or(UNFITTING_OUTCOME)
    }

    pub async fn find(&self, hash: &[u8]) -> Answer<Option<Arc<Script>>> {
        let hash =
            hash.get(..40).filter(|it| it.len() == hash.len()).map(<[u8]>::to_ascii_lowercase);
        let Some(hash) = hash else { return Ok(None) };
        let (known, flushes) = self.cached(&hash);
        if known.is_some() {
            return Ok(known);
        }
        let Outcome::Value(Some(body)) = Self::run(&self.ring, Op::Script(hash.into())).await?
        else {
            return Ok(None);
        };
        let script = Arc::new(Script::new(body).map_err(Reply::error)?);
        self.remember(&script, flushes);
        Ok(Some(script))
    }

    /// A script that is only evaluated runs even if the ring cannot keep it.
    pub async fn add(&self, body: &Bytes, must_be_kept: bool) -> Answer<Arc<Script>> {
        let (known, flushes) = self.cached(sha_of(body).as_bytes());
        let script = match known {
            Some(script) if !must_be_kept => return Ok(script),
            Some(script) => script,
            None => self.compile(Bytes::copy_from_slice(body)).await?,
        };
        let (ring, within) = match must_be_kept {
            true => (self.ring.clone(), LOADED_SCRIPTS_BYTES),
            false => (self.ring.timeout(KEEP_SCRIPT_PATIENCE), EVALUATED_SCRIPTS_BYTES),
        };
        let keep = Op::KeepScript {
            hash: script.sha().to_owned().into(),
            body: script.body().clone(),
            within,
        };
        let kept = Self::run(&ring, keep).await;
        if must_be_kept && kept? != Outcome::Integer(1) {
            return Err(Reply::error(format!(
                "ERR the ring keeps {within} bytes of scripts already; send SCRIPT FLUSH"
            )));
        }
        self.remember(&script, flushes);
        Ok(script)
    }

    async fn compile(&self, body: Bytes) -> Answer<Arc<Script>> {
        // Compiled code is several times as large as its text.
        let is_long = body.len() > QUICK_SCRIPT_BYTES / 32;
        let script = Arc::new(Script::new(body).map_err(Reply::error)?);
        let check = move |seat: &mut Seat| {
            seat.engine()?.check(&script).map_err(Reply::error).map(|()| script)
        };
        self.on_thread(is_long, REDIS_BUSY_PATIENCE, check).await?
    }

    /// The caller then tells every node to forget those that it has at hand.
    pub async fn forget_kept(&self) -> Answer<()> {
        while Self::run(&self.ring, Op::ForgetScripts).await? == Outcome::Integer(1) {}
        Ok(())
    }
}
