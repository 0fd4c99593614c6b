//! A high-water mark: how many writes of a store have been fsynced.
//!
//! The log's engine takes damage near the end of its file for a write that a crash tore, and drops
//! it in silence. The mark tells the two apart: a torn write was never counted. It also shows up a
//! store that has been put back to an earlier state.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use super::Cause;

const MARK_BYTES: usize = size_of::<u64>() + size_of::<u32>();

pub(super) struct Mark {
    file: File,
    /// What it held when it was opened, or `None` if that was damaged.
    count: Option<u64>,
}

impl Mark {
    pub fn create(path: &Path) -> io::Result<()> {
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        file.write_all_at(&encode(0), 0)?;
        file.sync_all()
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Self::read(File::options().read(true).write(true).open(path)?)
    }

    pub fn open_to_read(path: &Path) -> io::Result<Self> {
        Self::read(File::open(path)?)
    }

    /// A read that fails is an error here, so that no check takes it for damage.
    fn read(file: File) -> io::Result<Self> {
        let mut bytes = [0; MARK_BYTES];
        let count = match file.read_exact_at(&mut bytes, 0) {
            Ok(()) => bytes.first_chunk().copied().map(u64::from_le_bytes),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => None,
            Err(error) => return Err(error),
        };
        Ok(Self { file, count: count.filter(|&count| encode(count) == bytes) })
    }

    /// Refuses a store that holds fewer writes than had been counted when this was opened.
    pub fn check(&self, found: u64) -> Result<(), Cause> {
        match self.count {
            Some(count) if count <= found => Ok(()),
            Some(count) => {
                Err(format!("it has lost its last {} of {count} writes", count - found).into())
            }
            None => Err("its .mark file is damaged".into()),
        }
    }

    /// Call after the fsync and before the acknowledgement. It needs no fsync of its own, since a
    /// mark that is too low raises no false alarm.
    pub fn raise(&self, count: u64) -> io::Result<()> {
        self.file.write_all_at(&encode(count), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

fn encode(count: u64) -> Vec<u8> {
    let count = count.to_le_bytes();
    [&count[..], &crc32fast::hash(&count).to_le_bytes()].concat()
}
