//! Reading a snapshot, which checks every line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::PathBuf;

use ringkv_protocol::base::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES, REDIS_MAX_ARGUMENTS};
use ringkv_protocol::format::{COLLECTION_RULES, Contents, Kind, StreamId};

use super::elements::{Part, Text};
use super::format::{FORMAT, Header, Line, STRINGS_VERSION, Totals, VERSION, unspell};
use super::{STREAM, file_error};
use crate::{Bytes, Error};

/// JSON spends up to six bytes on one, and twenty on each text of a stream's entry.
const MAX_LINE_BYTES: usize =
    6 * (MAX_KEY_BYTES + COLLECTION_RULES.name_bytes + MAX_VALUE_BYTES) + 20 * REDIS_MAX_ARGUMENTS;
const BATCH_BYTES: usize = 2 << 20;
const READ_BYTES: usize = 64 << 10;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Saved {
    pub key: Bytes,
    pub value: Value,
    pub expires_at: Option<i64>,
}

pub(super) enum Value {
    String(Bytes),
    /// With whether these are the collection's first.
    Elements(Contents, bool),
}

/// A stream is copied to the file as it is read, for the second reading.
struct Source {
    file: File,
    stream: Option<Box<dyn Read + Send>>,
}

impl Read for Source {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let Some(stream) = &mut self.stream else { return self.file.read(room) };
        let length = stream.read(room)?;
        self.file.write_all(&room[..length]).map_err(no_copy).map(|()| length)
    }
}

fn no_copy(cause: io::Error) -> io::Error {
    let (folder, cause) = (std::env::temp_dir(), cause.kind());
    let folder = folder.display();
    io::Error::other(format!(
        "checking it takes a copy in {folder} ({cause}); set TMPDIR to a folder with room"
    ))
}

pub(super) struct Reader {
    path: PathBuf,
    file: BufReader<Source>,
    line: Vec<u8>,
    line_number: u64,
    totals: Totals,
    last_key: Option<Bytes>,
    /// For a collection that goes on: its type, its deadline, and a stream's last id so far.
    open: Option<(Kind, Option<i64>, StreamId)>,
    pub version: u64,
    finished: bool,
}

impl Reader {
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        if !path.metadata().map_err(|error| file_error("read", &path, error))?.is_file() {
            return Err(file_error(
                "read",
                &path,
                "it is read twice, so it must be a regular file; give - to read a pipe on standard input",
            ));
        }
        let file = File::open(&path).map_err(|error| file_error("read", &path, error))?;
        Self::start(path, Source { file, stream: None })
    }

    pub fn of_stream(stream: Box<dyn Read + Send>) -> Result<Self, Error> {
        let file =
            tempfile::tempfile().map_err(|it| file_error("read", STREAM.as_ref(), no_copy(it)))?;
        Self::start(STREAM.into(), Source { file, stream: Some(stream) })
    }

    /// Goes back to the first key of the same file, even if its name now means another.
    pub fn rewind(self) -> Result<Self, Error> {
        let mut file = self.file.into_inner().file;
        file.rewind().map_err(|error| file_error("read", &self.path, error))?;
        Self::start(self.path, Source { file, stream: None })
    }

    fn start(path: PathBuf, source: Source) -> Result<Self, Error> {
        let file = BufReader::with_capacity(READ_BYTES, source);
        let (line, totals) = (Vec::new(), Totals::default());
        let mut reader = Self {
            path,
            file,
            line,
            line_number: 0,
            totals,
            last_key: None,
            open: None,
            version: 0,
            finished: false,
        };
        if !reader.next_line()? {
            return Err(reader.refuse("it is empty, and so not a snapshot"));
        }
        if reader.line.starts_with(b"\x1f\x8b") {
            return Err(reader.refuse("it is compressed; pipe it through zcat into `restore -`"));
        }
        if reader.line.starts_with(b"\xff\xfe") || reader.line.starts_with(b"\xfe\xff") {
            return Err(
                reader.refuse("the file has been turned into UTF-16; convert it back to UTF-8")
            );
        }
        match serde_json::from_slice::<Header<'_>>(&reader.line).ok().filter(|it| it.format == FORMAT) {
            Some(Header { version: version @ STRINGS_VERSION..=VERSION, .. }) => Ok(Self { version, ..reader }),
            Some(Header { version, .. }) => Err(reader.refuse(format_args!(
                "the snapshot has version {version}, and this program reads up to {VERSION}; upgrade ringkv"
            ))),
            None if reader.line.trim_ascii_end().contains(&b'\r') => {
 Err(reader.refuse("its lines end in CR alone; convert them to LF"))
 }
            None => Err(reader.refuse("this is not the first line of a ringkv snapshot")),
        }
    }

    pub fn keys_read(&self) -> u64 {
        self.totals.count
    }

    /// Empty at the end, which is reached only if the whole file is sound.
    pub fn next_batch(&mut self) -> Result<Vec<Saved>, Error> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while !self.finished && bytes < BATCH_BYTES {
            if !self.next_line()? {
                return Err(self.refuse(
                    "the file is cut off after this line: its count and checksum are missing",
                ));
            }
            match self.parse_line().map_err(|cause| self.refuse(cause))? {
                Some(saved) => {
                    bytes += size_of::<Saved>()
                        + saved.key.len()
                        + match &saved.value {
                            Value::String(value) => value.len(),
                            Value::Elements(contents, _) => contents.elements.0.len(),
                        };
                    batch.push(saved);
                }
                None if self.next_line()? => {
                    return Err(self.refuse("there is more after the count and checksum"));
                }
                None => self.finished = true,
            }
        }
        Ok(batch)
    }

    /// Skips blank lines, and says whether there was another.
    fn next_line(&mut self) -> Result<bool, Error> {
        loop {
            self.line.clear();
            let read =
                self.file.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut self.line);
            let length = read.map_err(|error| file_error("read", &self.path, error))?;
            if length == 0 {
                return Ok(false);
            }
            self.line_number += 1;
            if length == MAX_LINE_BYTES {
                return Err(self.refuse("the line is longer than any key and value could make it"));
            }
            if self.line_number == 1 && self.line.starts_with(UTF8_BOM) {
                self.line.drain(..UTF8_BOM.len());
            }
            if !self.line.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
    }

    /// Gives `None` for the last line.
    fn parse_line(&mut self) -> Result<Option<Saved>, String> {
        let line: Line<'_> =
            serde_json::from_slice(&self.line).map_err(|error| match error.is_eof() {
                true => "the line is cut off".to_owned(),
                false => format!("the line is damaged at column {}", error.column()),
            })?;
        if let Some(count) = line.count.filter(|_| line.crc.is_none()) {
            return match (self.totals.count, line.checksum == Some(self.totals.checksum())) {
                (found, _) if found != count => {
                    Err(format!("the count is {count}, but the file has {found} keys"))
                }
                (_, false) => Err("the checksum does not match the keys above it".into()),
                _ if self.open.is_some() => Err("the collection above it is not complete".into()),
                (_, true) => Ok(None),
            };
        }
        let damaged = |cause| format!("the line is damaged: {cause}");
        let key = unspell("key", (line.key, line.key_base64)).map_err(damaged)?;
        let (more, expires_at, open) = (line.more, line.expires_at, self.open.take());
        let is_string =
            line.kind.is_none() && line.elements.is_none() && line.state.is_none() && !more;
        let has_value = line.value.is_some() || line.value_base64.is_some();
        let (bytes, part) = match line.kind.zip(line.elements) {
            _ if is_string => {
                (unspell("value", (line.value, line.value_base64)).map_err(damaged)?, None)
            }
            Some((kind, elements)) if self.version > STRINGS_VERSION && !has_value => {
                let texts =
                    |element: Vec<Text>| element.into_iter().map(Text::into_bytes).collect();
                let elements =
                    elements.into_iter().map(texts).collect::<Result<_, _>>().map_err(damaged)?;
                let part = Part { kind, elements, state: line.state, more };
                (part.checked_bytes().into(), Some(part))
            }
            _ => {
                return Err(damaged(
                    "it has neither a string nor a collection that its version allows".into(),
                ));
            }
        };
        if line.crc != Some(self.totals.add(&key, &bytes, expires_at, more)) {
            return Err(damaged("its crc does not match".into()));
        }
        if key.len() > MAX_KEY_BYTES
            || bytes.len() > if is_string { MAX_VALUE_BYTES } else { 3 * MAX_VALUE_BYTES }
        {
            return Err("its key or its value is over the limit".into());
        }
        if expires_at.is_some_and(|at| at <= 0) {
            return Err("its expires_at is not a positive number".into());
        }
        let mut last_id = open.map(|it| it.2).unwrap_or_default();
        let contents = part.map(|part| part.into_contents(&mut last_id)).transpose()?;
        let kind = contents.as_ref().map_or(Kind::String, |it| it.kind);
        match (self.last_key.replace(key.clone()), open) {
            (last, Some(open))
                if last.as_ref() != Some(&key) || (open.0, open.1) != (kind, expires_at) =>
            {
                return Err("it does not go on with the collection above it".into());
            }
            (Some(last), None) if last >= key => {
                return Err("its key is repeated, or out of order".into());
            }
            _ => self.open = more.then_some((kind, expires_at, last_id)),
        }
        let value = contents.map_or(Value::String(bytes), |it| Value::Elements(it, open.is_none()));
        Ok(Some(Saved { key, value, expires_at }))
    }

    fn refuse(&self, cause: impl std::fmt::Display) -> Error {
        Error::Refused(format!("{}:{}: {cause}", self.path.display(), self.line_number.max(1)))
    }
}
