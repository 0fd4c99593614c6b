//! Restoring a snapshot.

use std::io::Read;
use std::path::Path;

use ringkv_protocol::controller::{COLLECTIONS, Call};
use ringkv_protocol::format::{DeadlineRule, Expiry, Op, Outcome};

use super::Progress;
use super::file_thread::FileThread;
use super::format::STRINGS_VERSION;
use super::read::{Reader, Saved, Value};
use crate::{Error, Ring};

/// What a restore does about keys that the ring holds already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestoreMode {
    /// Refuse, unless the ring is empty.
    IntoEmpty,
    /// Overwrite the keys that the file has, and leave the others.
    Merge,
}

impl Ring {
    /// Stores the keys of a file that [`Ring::snapshot`] wrote, whatever that ring's settings
    /// were, and returns how many it has. Those whose time has passed meanwhile expire at once.
    ///
    /// The whole file is checked before anything is written. The keys then appear bit by bit.
    ///
    /// # Errors
    /// After [`Error::Unknown`] some keys may be stored: repeat it with [`RestoreMode::Merge`].
    pub async fn restore(
        &self,
        file: impl AsRef<Path>,
        mode: RestoreMode,
        progress: impl FnMut(Progress),
    ) -> Result<u64, Error> {
        let path = file.as_ref().to_owned();
        self.restore_with(move || Reader::open(path), mode, progress).await
    }

    /// Like [`Ring::restore`], from a pipe or any other reader, which may block. To check all of it
    /// first, it keeps a copy without a name in [`std::env::temp_dir`].
    pub async fn restore_from(
        &self,
        reader: impl Read + Send + 'static,
        mode: RestoreMode,
        progress: impl FnMut(Progress),
    ) -> Result<u64, Error> {
        self.restore_with(move || Reader::of_stream(Box::new(reader)), mode, progress).await
    }

    async fn restore_with(
        &self,
        open: impl FnOnce() -> Result<Reader, Error> + Send + 'static,
        mode: RestoreMode,
        mut progress: impl FnMut(Progress),
    ) -> Result<u64, Error> {
        let thread = &FileThread::start()?;
        let (mut reader, mut batch) = next_batch(thread, thread.run(open).await?).await?;
        let settings = self.endpoint().directory().ok_or(Error::Stopped)?.map.settings;
        while !batch.is_empty() {
            batch.iter().try_for_each(|saved| settings.check_key(&saved.key))?;
            progress(Progress { checking: true, keys: reader.keys_read(), total: None });
            (reader, batch) = next_batch(thread, reader).await?;
        }
        if reader.version > STRINGS_VERSION {
            self.call(Call::Require(COLLECTIONS)).await?;
        }
        let (total, held) = (reader.keys_read(), self.exact().num_keys().await?);
        if mode == RestoreMode::IntoEmpty && held > 0 {
            return Err(Error::Refused(format!(
                "the ring is not empty (num-keys is {held}); give --merge to write over what it holds"
            )));
        }

        let (mut reader, mut batch) =
            next_batch(thread, thread.run(move || reader.rewind()).await?).await?;
        while !batch.is_empty() {
            let keys = reader.keys_read();
            let both =
                tokio::try_join!(next_batch(thread, reader), self.patient().store_all(batch));
            ((reader, batch), ()) = both.map_err(|error| {
                let cause = error.to_string();
                let cause = cause
                    .split(';')
                    .next()
                    .unwrap_or_default()
                    .trim_start_matches("the outcome is unknown: ");
                Error::Unknown(format!(
                    "the restore stopped part way ({cause}), and is safe to repeat with --merge"
                ))
            })?;
            progress(Progress { checking: false, keys, total: Some(total) });
        }
        Ok(total)
    }

    async fn store_all(self, batch: Vec<Saved>) -> Result<(), Error> {
        let mut ops = Vec::with_capacity(batch.len());
        for Saved { key, value, expires_at } in batch {
            let expiry = expires_at.map_or(Expiry::Never, Expiry::At);
            match value {
                Value::String(value) => ops.push(Op::put(key, Some((value, expiry)))),
                Value::Elements(contents, is_first) => {
                    ops.extend(is_first.then(|| Op::put(key.clone(), None)));
                    ops.push(Op::Load(key.clone(), contents.into()));
                    // With each part, since the key may expire between two.
                    ops.extend(expires_at.map(|_| Op::Expire {
                        key,
                        expiry,
                        rule: DeadlineRule::default(),
                    }));
                }
            }
        }
        if self.run_each(ops).await?.iter().any(|it| !matches!(it, Outcome::Integer(_))) {
            return Err(Error::Refused("a storage process did not take its keys".into()));
        }
        Ok(())
    }
}

async fn next_batch(
    thread: &FileThread,
    mut reader: Reader,
) -> Result<(Reader, Vec<Saved>), Error> {
    thread.run(move || reader.next_batch().map(|batch| (reader, batch))).await
}
