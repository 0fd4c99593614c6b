//! A high-water mark: how many writes of a store have been fsynced.
//!
//! The log's engine takes damage near the end of its file for a write that a crash tore, and drops
//! it in silence. The mark tells the two apart: a torn write was never counted. It also shows up a
//! store that has been put back to an earlier state.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use super::Cause;

const MARK_BYTES: usize = size_of::<u64>() + size_of::<u32>();

pub(super) struct Mark(File);

impl Mark {
    pub fn create(path: &Path) -> io::Result<()> {
        let mark =
            Self(File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?);
        mark.raise(0)?;
        mark.0.sync_all()
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).open(path).map(Self)
    }

    /// Refuses a store that holds fewer writes than were counted.
    pub fn check(&self, found: u64) -> Result<(), Cause> {
        let mut bytes = [0; MARK_BYTES];
        let read = self.0.read_exact_at(&mut bytes, 0).ok().and(bytes.first_chunk().copied());
        match read.map(u64::from_le_bytes).filter(|&count| encode(count) == bytes) {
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
        self.0.write_all_at(&encode(count), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

fn encode(count: u64) -> Vec<u8> {
    let count = count.to_le_bytes();
    [&count[..], &crc32fast::hash(&count).to_le_bytes()].concat()
}
