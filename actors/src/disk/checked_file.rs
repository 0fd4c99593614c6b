//! The data file of format 1 as redb sees it, with every read checked. The file is never written.
//!
//! redb verifies its own checksums only as it opens a file. From then on this remembers a checksum
//! of each block, so that damage is an error, and never a wrong value or a key that seems missing.

use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::draft_file::DraftFile;

/// redb's page size. All that it reads and writes but its header is whole blocks.
const BLOCK_BYTES: usize = 4096;
const UNKNOWN: u32 = 0;

#[derive(Debug)]
pub(super) struct CheckedFile {
    file: Mutex<DraftFile>,
    /// The first read that failed. redb may take that for damage, and go back to an earlier commit.
    pub failed_read: Arc<OnceLock<String>>,
    checksums: Mutex<Vec<u32>>,
}

impl CheckedFile {
    pub fn new(file: File) -> io::Result<Self> {
        let file = Mutex::new(DraftFile::new(file)?);
        Ok(Self { file, failed_read: Arc::default(), checksums: Mutex::default() })
    }

    fn note_failed_read(&self, error: &io::Error) {
        if error.raw_os_error().is_some() {
            self.failed_read.get_or_init(|| format!("cannot read it: {error}"));
        }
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
        Ok(self.file.lock().length())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.lock().read(offset, out).inspect_err(|it| self.note_failed_read(it))?;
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
        self.file.lock().set_length(len);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.each_block(offset, data, |_, known, written| {
            *known = written;
            Ok(())
        })?;
        Ok(self.file.lock().write(offset, data).inspect_err(|it| self.note_failed_read(it))?)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_bit_that_flips_behind_its_back_fails_the_read() {
        let file = tempfile::tempfile().unwrap();
        let mut blocks = vec![7; 3 * BLOCK_BYTES];
        file.write_all_at(&blocks, 0).unwrap();
        let checked = CheckedFile::new(file.try_clone().unwrap()).unwrap();
        checked.write(9, b"a header").unwrap();
        checked.read(0, &mut blocks).unwrap();

        file.write_all_at(&[6], 2 * BLOCK_BYTES as u64 + 5).unwrap();
        checked.read(0, &mut blocks[..2 * BLOCK_BYTES]).unwrap();
        let error = checked.read(0, &mut blocks).unwrap_err();
        assert!(format!("{error:?}").contains("the block at byte 8192 is damaged"), "{error:?}");
    }
}
