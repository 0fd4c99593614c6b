//! The signals that ask the program to stop.

use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::failure::Failure;

/// From when this is made, its signals no longer end the program by themselves.
pub struct Signals(Vec<Signal>);

impl Signals {
    /// Ctrl-C and SIGTERM.
    pub fn stop() -> Result<Self, Failure> {
        Self::catch(&[SignalKind::interrupt(), SignalKind::terminate()])
    }

    pub fn ctrl_c() -> Result<Self, Failure> {
        Self::catch(&[SignalKind::interrupt()])
    }

    fn catch(kinds: &[SignalKind]) -> Result<Self, Failure> {
        let caught = kinds.iter().copied().map(signal).collect::<Result<_, _>>();
        caught.map(Self).map_err(|error| Failure::failed(format!("cannot catch signals: {error}")))
    }

    /// Runs the work to its end, or drops it and gives `None` when a signal comes.
    pub async fn interrupt<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let arrival = select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv())));
        tokio::select! {
            biased;
            _ = arrival => None,
            result = work => Some(result),
        }
    }
}
