//! What the actors ask of the system, with errors that users can read.

use ringkv_protocol::{Error, RingId};

pub fn random() -> Result<u64, Error> {
    getrandom::u64()
        .map_err(|error| Error::Io(format!("the system gives no random numbers: {error}")))
}

/// Never zero, which stands for no ring.
pub(crate) fn new_ring_id() -> Result<RingId, Error> {
    Ok(RingId(random()?.max(1)))
}

pub(crate) fn spawn_failed(error: ractor::SpawnErr) -> Error {
    match error {
        ractor::SpawnErr::ActorAlreadyRegistered(name) => Error::Refused(format!(
            "an actor named {name} runs in this program already; choose another node name"
        )),
        other => Error::Io(format!("an actor could not start: {other}")),
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|error| Error::Io(format!("work on the data folder failed: {error}")))?
}

/// How many threads run the tasks of the current runtime.
pub fn threads() -> usize {
    tokio::runtime::Handle::try_current().map_or(1, |runtime| runtime.metrics().num_workers())
}
