//! Writing a snapshot.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use ringkv_protocol::base::range::all_with_elements;
use ringkv_protocol::controller::COLLECTIONS;
use ringkv_protocol::keyspace::contents_of;
use serde::Serialize;
use tempfile::NamedTempFile;

use super::elements::{Part, Text};
use super::file_thread::FileThread;
use super::format::{FORMAT, Header, Line, STRINGS_VERSION, Totals, VERSION, spell};
use super::{Progress, STREAM, file_error};
use crate::{Entry, Error, Kind, Range, Ring};

const BATCH_BYTES: usize = 1 << 20;
/// A node that stops takes its read views with it, and the snapshot then starts from a new cut.
const TRIES: usize = 3;

impl Ring {
    /// Writes every key, with its value and expiry time, as they stood at one instant. Returns how
    /// many there were. The file appears whole or not at all, and only its owner can read it.
    ///
    /// ```
    /// # use ringkv::{Node, RestoreMode};
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?; let file = folder.path().join("backup.jsonl");
    /// let old = Node::builder("old").temporary().m(2).start().await?;
    /// old.ring().store("apple", "red").await?;
    /// assert_eq!(old.ring().snapshot(&file, |_| {}).await?, 1);
    ///
    /// let new = Node::builder("new").temporary().m(5).start().await?;
    /// new.ring().restore(&file, RestoreMode::IntoEmpty, |_| {}).await?;
    /// assert_eq!(new.ring().retrieve("apple").await?.unwrap(), "red");
    /// # old.stop().await?; Ok(new.stop().await?) }
    /// ```
    pub async fn snapshot(
        &self,
        file: impl AsRef<Path>,
        mut progress: impl FnMut(Progress),
    ) -> Result<u64, Error> {
        let (thread, mut tries_left) = (FileThread::start()?, TRIES);
        loop {
            let path = file.as_ref().to_owned();
            let writer = thread.run(move || Writer::create(path)).await?;
            let total = Some(self.relaxed().num_keys().await?);
            tries_left -= 1;
            match self
                .exact()
                .stream_into(&thread, writer, |keys| {
                    progress(Progress { checking: false, keys, total })
                })
                .await
            {
                Err(Error::Unavailable { .. }) if tries_left > 0 => {}
                done => return done,
            }
        }
    }

    /// Like [`Ring::snapshot`], into a pipe or any other writer. After an error that holds a part,
    /// which no restore accepts. The writer is used on a thread of its own, so it may block.
    pub async fn snapshot_to(
        &self,
        writer: impl Write + Send + 'static,
        mut progress: impl FnMut(Progress),
    ) -> Result<u64, Error> {
        let total = Some(self.relaxed().num_keys().await?);
        // The first line cannot be written again, so it must allow for whatever follows.
        let version = if self.has_collections() { VERSION } else { STRINGS_VERSION };
        let writer = Writer::start(STREAM.into(), Sink::Stream(Box::new(writer)), version)?;
        let progress = |keys| progress(Progress { checking: false, keys, total });
        self.exact().stream_into(&FileThread::start()?, writer, progress).await
    }

    fn has_collections(&self) -> bool {
        self.endpoint().directory().is_some_and(|it| it.map.version >= COLLECTIONS.since)
    }

    async fn stream_into(
        &self,
        thread: &FileThread,
        mut writer: Writer,
        mut progress: impl FnMut(u64),
    ) -> Result<u64, Error> {
        let has_collections = self.has_collections() && writer.takes_collections();
        let mut entries =
            self.range(if has_collections { all_with_elements() } else { Range::all() });
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = entries.next_entry().await? {
            bytes += size_of::<Entry>() + entry.key.len() + entry.value.len();
            batch.push(entry);
            if bytes >= BATCH_BYTES {
                let full = std::mem::take(&mut batch);
                writer = thread.run(move || writer.add(&full).map(|()| writer)).await?;
                bytes = 0;
                progress(writer.totals.count);
            }
        }
        thread.run(move || writer.add(&batch).and_then(|()| writer.finish())).await
    }
}

enum Sink {
    /// Dropped before it has its name, it leaves nothing behind.
    File(NamedTempFile),
    Stream(Box<dyn Write + Send>),
}

struct Writer {
    path: PathBuf,
    sink: Sink,
    /// Lines that the sink has yet to get. A buffered writer would write them as it is dropped.
    lines: Vec<u8>,
    totals: Totals,
    version: u64,
}

impl Writer {
    fn create(path: PathBuf) -> Result<Self, Error> {
        // Renaming over a device or a folder would not write to it, but replace it.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(file_error(
                "write",
                &path,
                "it is not a regular file; give a file's name, or - for standard output",
            ));
        }
        let path = path.canonicalize().unwrap_or(path);
        folder_of(&path).metadata().map_err(|error| file_error("write", &path, error))?;
        let file =
            tempfile::Builder::new().prefix(".ringkv-snapshot-").tempfile_in(folder_of(&path));
        let file = file.map_err(|error| file_error("write", &path, error.kind()))?;
        Self::start(path, Sink::File(file), STRINGS_VERSION)
    }

    fn start(path: PathBuf, sink: Sink, version: u64) -> Result<Self, Error> {
        let mut writer = Self { path, sink, lines: Vec::new(), totals: Totals::default(), version };
        writer.header().map(|()| writer)
    }

    fn takes_collections(&self) -> bool {
        matches!(self.sink, Sink::File(_)) || self.version == VERSION
    }

    fn header(&mut self) -> Result<(), Error> {
        self.line(&Header { format: FORMAT.into(), version: self.version })
    }

    fn add(&mut self, entries: &[Entry]) -> Result<(), Error> {
        for entry in entries {
            let (key, key_base64) = spell(&entry.key);
            let expires_at = entry.expires_at.map(|at| i64::try_from(at).unwrap_or(i64::MAX));
            let mut line = Line { key, key_base64, expires_at, ..Line::default() };
            if entry.kind() == Kind::String {
                (line.value, line.value_base64) = spell(&entry.value);
                line.crc = Some(self.totals.add(&entry.key, &entry.value, expires_at, false));
            } else {
                let part = contents_of(entry).map(|(contents, more)| Part::of(contents, more));
                let part = part.ok_or_else(|| {
                    Error::Refused("the ring was upgraded meanwhile; try again".into())
                })?;
                line.crc =
                    Some(self.totals.add(&entry.key, &part.checked_bytes(), expires_at, part.more));
                let texts = |element: Vec<_>| element.into_iter().map(Text::of).collect();
                line.elements = Some(part.elements.into_iter().map(texts).collect());
                (line.kind, line.state, line.more, self.version) =
                    (Some(part.kind), part.state, part.more, VERSION);
            }
            self.line(&line)?;
        }
        self.write_lines()
    }

    fn finish(mut self) -> Result<u64, Error> {
        let count = self.totals.count;
        self.line(&Line {
            count: Some(count),
            checksum: Some(self.totals.checksum()),
            ..Line::default()
        })?;
        self.write_lines()?;
        self.header()?;
        let Self { path, sink, lines: header, .. } = self;
        let publish = || match sink {
            Sink::Stream(mut stream) => stream.flush(),
            Sink::File(mut file) => {
                // Only now is its version known. The line is as long with either.
                file.rewind()?;
                file.write_all(&header)?;
                file.as_file().sync_all()?;
                file.persist(&path)?;
                File::open(folder_of(&path))?.sync_all()
            }
        };
        publish().map(|()| count).map_err(|error| file_error("write", &path, error))
    }

    fn line(&mut self, line: &impl Serialize) -> Result<(), Error> {
        let written = serde_json::to_writer(&mut self.lines, line);
        self.lines.push(b'\n');
        written.map_err(|error| file_error("write", &self.path, error))
    }

    fn write_lines(&mut self) -> Result<(), Error> {
        let lines = std::mem::take(&mut self.lines);
        let written = match &mut self.sink {
            Sink::File(file) => file.write_all(&lines),
            Sink::Stream(stream) => stream.write_all(&lines),
        };
        written.map_err(|error| file_error("write", &self.path, error))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
