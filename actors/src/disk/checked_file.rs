//! The data file of format 1 as redb sees it, with every read checked.
//!
//! redb verifies its own checksums only as it opens a file. From then on this remembers a checksum
//! of each block, so that damage is an error, and never a wrong value or a key that seems missing.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

/// redb's page size. All that it reads and writes but its header is whole blocks.
const BLOCK_BYTES: usize = 4096;
const UNKNOWN: u32 = 0;

#[derive(Debug)]
pub(super) struct CheckedFile {
    file: File,
    checksums: Mutex<Vec<u32>>,
}

impl CheckedFile {
    pub fn new(file: File) -> Self {
        Self { file, checksums: Mutex::default() }
    }

    /// Shows `visit` each block that the bytes touch: its number, what is remembered of it, and
    /// its checksum if they cover it whole.
    fn each_block(
        &self,
        offset: u64,
        bytes: &[u8],
        visit: impl Fn(usize, &mut u32, u32) -> io::Result<()>,
    ) -> io::Result<()> {
        let (first, skip) = (offset as usize / BLOCK_BYTES, offset as usize % BLOCK_BYTES);
        let (head, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - skip));
        for (block, piece) in (first..).zip([head].into_iter().chain(rest.chunks(BLOCK_BYTES))) {
            let whole = piece.len() == BLOCK_BYTES;
            let checksum = if whole { crc32fast::hash(piece).max(1) } else { UNKNOWN };
            let mut checksums = self.checksums.lock();
            if checksums.len() <= block {
                checksums.resize(block + 1, UNKNOWN);
            }
            visit(block, &mut checksums[block], checksum)?;
        }
        Ok(())
    }
}

impl StorageBackend for CheckedFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read_exact_at(out, offset)?;
        Ok(self.each_block(offset, out, |block, known, found| {
            if *known == UNKNOWN {
                *known = found;
            }
            if found == UNKNOWN || found == *known {
                return Ok(());
            }
            Err(io::Error::other(format!("the block at byte {} is damaged", block * BLOCK_BYTES)))
        })?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.checksums.lock().truncate(len as usize / BLOCK_BYTES);
        Ok(self.file.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.each_block(offset, data, |_, known, written| {
            *known = written;
            Ok(())
        })?;
        Ok(self.file.write_all_at(data, offset)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bit_that_flips_behind_its_back_fails_the_read() {
        let file = tempfile::tempfile().unwrap();
        let checked = CheckedFile::new(file.try_clone().unwrap());
        let mut blocks = vec![7; 3 * BLOCK_BYTES];
        checked.write(0, &blocks).unwrap();
        checked.write(9, b"a header").unwrap();
        checked.read(0, &mut blocks).unwrap();

        file.write_all_at(&[6], 2 * BLOCK_BYTES as u64 + 5).unwrap();
        checked.read(0, &mut blocks[..2 * BLOCK_BYTES]).unwrap();
        let error = checked.read(0, &mut blocks).unwrap_err();
        assert!(format!("{error:?}").contains("the block at byte 8192 is damaged"), "{error:?}");
    }
}
