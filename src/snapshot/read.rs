//! Reading a snapshot, which checks every line.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::PathBuf;

use ringkv_protocol::base::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::file_error;
use super::format::{FORMAT, Header, Line, Totals, VERSION, unspell};
use crate::{Bytes, Error};

/// JSON spends up to six bytes on one.
const MAX_LINE_BYTES: usize = 6 * (MAX_KEY_BYTES + MAX_VALUE_BYTES) + 1024;
const BATCH_BYTES: usize = 2 << 20;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Saved {
    pub key: Bytes,
    pub value: Bytes,
    pub expires_at: Option<i64>,
}

pub(super) struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    line: Vec<u8>,
    line_number: u64,
    totals: Totals,
    last_key: Option<Bytes>,
    finished: bool,
}

impl Reader {
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        if !path.metadata().map_err(|error| file_error("read", &path, error))?.is_file() {
            return Err(file_error(
                "read",
                &path,
                "it is read twice, so it must be a regular file",
            ));
        }
        let file = File::open(&path).map_err(|error| file_error("read", &path, error))?;
        Self::start(path, BufReader::new(file))
    }

    /// Goes back to the first key of the same file, even if its name now means another.
    pub fn rewind(mut self) -> Result<Self, Error> {
        self.file.rewind().map_err(|error| file_error("read", &self.path, error))?;
        Self::start(self.path, self.file)
    }

    fn start(path: PathBuf, file: BufReader<File>) -> Result<Self, Error> {
        let (line, totals) = (Vec::new(), Totals::default());
        let mut reader =
            Self { path, file, line, line_number: 0, totals, last_key: None, finished: false };
        reader.next_line()?;
        if reader.line.starts_with(b"\xff\xfe") || reader.line.starts_with(b"\xfe\xff") {
            return Err(
                reader.refuse("the file has been turned into UTF-16; convert it back to UTF-8")
            );
        }
        match serde_json::from_slice::<Header<'_>>(&reader.line).ok().filter(|it| it.format == FORMAT) {
            Some(Header { version: VERSION, .. }) => Ok(reader),
            Some(Header { version, .. }) => Err(reader.refuse(format_args!(
                "the snapshot has version {version}, and this program reads {VERSION}; upgrade ringkv"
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
                    bytes += size_of::<Saved>() + saved.key.len() + saved.value.len();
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
                (_, true) => Ok(None),
            };
        }
        let damaged = |cause| format!("the line is damaged: {cause}");
        let key = unspell("key", (line.key, line.key_base64)).map_err(damaged)?;
        let value = unspell("value", (line.value, line.value_base64)).map_err(damaged)?;
        if line.crc != Some(self.totals.add(&key, &value, line.expires_at)) {
            return Err(damaged("its crc does not match".into()));
        }
        if key.len() > MAX_KEY_BYTES || value.len() > MAX_VALUE_BYTES {
            return Err("its key or its value is over the limit".into());
        }
        if line.expires_at.is_some_and(|at| at <= 0) {
            return Err("its expires_at is not a positive number".into());
        }
        if self.last_key.replace(key.clone()).is_some_and(|last| last >= key) {
            return Err("its key is repeated, or out of order".into());
        }
        Ok(Some(Saved { key, value, expires_at: line.expires_at }))
    }

    fn refuse(&self, cause: impl std::fmt::Display) -> Error {
        Error::Refused(format!("{}:{}: {cause}", self.path.display(), self.line_number.max(1)))
    }
}
