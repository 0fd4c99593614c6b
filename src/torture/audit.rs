//! The end of a round: everything is read back, and every answer is checked.

use std::collections::BTreeMap;
use std::slice;

use futures_util::TryStreamExt;
use ringkv::{Bytes, Range, Ring};
use ringkv_history::whole_ring::{Answer, PREFIX, Shown, check_exact, check_relaxed};
use ringkv_history::{Action, Fate};

use super::clients::{Round, Seen};
use super::report::Report;
use crate::cli::failure::Failure;

/// Beyond this the oldest are deleted, so that a run of any length has flat memory.
const MAX_KEYS_KEPT: usize = 4096;

#[derive(Default)]
pub struct Audit {
    /// What the shared keys of earlier rounds ended as. Their names sort by age.
    kept: BTreeMap<Bytes, Bytes>,
}

impl Audit {
    pub fn keys_kept(&self) -> u64 {
        self.kept.len() as u64
    }

    /// The ring has settled, so every client must be served, and no write is still on its way.
    pub async fn close(
        &mut self,
        mut round: Round,
        clients: &[Ring],
        report: &mut Report,
    ) -> Result<(), Failure> {
        self.check_edges(&round.seen.borrow())?;
        for (key, ring) in round.shared_keys.iter().zip(clients.iter().cycle()) {
            let (record, _) = round.perform(ring, key, Action::Retrieve).await;
            let Fate::Done(found) = &record.fate else {
                return Err(Failure::failed(format!("the settled ring cannot read {key:?}")));
            };
            self.kept.extend(found.clone().map(|value| (key.clone(), value)));
            round.seen.borrow_mut().history.add(key.clone(), record);
        }
        let ring = &clients[report.rounds % clients.len()];
        let (books, left) = match round.transactions.take() {
            Some(transactions) => transactions.close(ring).await?,
            None => Default::default(),
        };
        self.kept.extend(left);
        if let Some(bait) = &round.bait {
            self.kept.extend(bait.close(ring).await?);
        }
        report.count_transactions(&books.history);
        let start = round.now();
        let entries = ring.range(Range::all()).map_ok(|entry| (entry.key, entry.value));
        let entries: Vec<_> = entries.try_collect().await?;
        let keys = entries.iter().map(|(key, _)| key.clone()).collect();
        let shown = Shown::Listed { range: Range::all(), keys };
        let mut seen = round.seen.take();
        seen.exact.push(Answer { start, end: round.now(), shown });
        report.count_calls(&seen);
        let contents = entries.iter().cloned().collect();
        for mut watcher in round.watchers.take() {
            watcher.catch_up(clients, &contents).await?;
            report.count_watcher(&watcher);
        }

        // Off this thread, which the proxies need.
        let checked = tokio::task::spawn_blocking(move || books.check().and(check(&seen))).await;
        report.inexact += checked.map_err(|error| Failure::failed(error.to_string()))??;
        let (mut spent, others): (BTreeMap<_, _>, _) =
            entries.into_iter().partition(|(key, _)| key.starts_with(PREFIX.as_bytes()));
        self.compare(&others)?;

        while self.kept.len() > MAX_KEYS_KEPT {
            spent.extend(self.kept.pop_first());
        }
        for key in spent.keys() {
            ring.delete(key).await?;
        }
        Ok(())
    }

    /// The writers' check takes any edge key that lies beyond theirs, and so does not notice one
    /// that passes over the keys of earlier rounds.
    fn check_edges(&self, seen: &Seen) -> Result<(), Failure> {
        let (Some(first), Some(last)) = (self.kept.keys().next(), self.kept.keys().next_back())
        else {
            return Ok(());
        };
        let passes_over = |answer: &&Answer| match &answer.shown {
            Shown::FirstKey(key) => key.as_ref().is_none_or(|key| key > first),
            Shown::LastKey(key) => key.as_ref().is_none_or(|key| key < last),
            Shown::NumKeys { .. } | Shown::Listed { .. } => false,
        };
        match seen.exact.iter().chain(&seen.relaxed).find(passes_over) {
            None => Ok(()),
            Some(answer) => Err(Failure::failed(format!(
                "the keys {first:?} and {last:?} were there throughout {answer:?}"
            ))),
        }
    }

    fn compare(&self, found: &BTreeMap<Bytes, Bytes>) -> Result<(), Failure> {
        let mut keys = self.kept.keys().chain(found.keys());
        match keys.find(|&key| self.kept.get(key) != found.get(key)) {
            None => Ok(()),
            Some(key) => Err(Failure::failed(format!(
                "key {key:?} was left as {:?}, and is now {:?}",
                self.kept.get(key),
                found.get(key)
            ))),
        }
    }
}

/// Gives the number of relaxed answers that an exact one could not have been.
fn check(Seen { history, writers, exact, relaxed, .. }: &Seen) -> Result<usize, Failure> {
    history.check().map_err(|wrong| Failure::failed(wrong.to_string()))?;
    check_exact(writers, exact).map_err(|wrong| Failure::failed(format!("exact: {wrong}")))?;
    check_relaxed(writers, relaxed)
        .map_err(|wrong| Failure::failed(format!("relaxed: {wrong}")))?;
    Ok(relaxed.iter().filter(|&it| check_exact(writers, slice::from_ref(it)).is_err()).count())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_edge_key_may_not_pass_over_a_key_of_an_earlier_round() {
        let audit = Audit { kept: ["c", "e"].map(|key| (key.into(), Bytes::new())).into() };
        let passes = |shown| {
            let answer = Answer { start: Duration::ZERO, end: Duration::ZERO, shown };
            audit.check_edges(&Seen { relaxed: vec![answer], ..Seen::default() }).is_ok()
        };
        let keys = [None, Some("c"), Some("d"), Some("e")].map(|key| key.map(Bytes::from));
        assert_eq!(keys.clone().map(Shown::FirstKey).map(passes), [false, true, false, false]);
        assert_eq!(keys.map(Shown::LastKey).map(passes), [false, false, false, true]);
    }
}
