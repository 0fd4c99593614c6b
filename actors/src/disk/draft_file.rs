//! A file that is only read, with what is written to it kept in memory.
//!
//! redb writes to a file as it opens and closes it, and repairs one that was not closed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

const PAGE_BYTES: u64 = 4096;

#[derive(Debug)]
pub(super) struct DraftFile {
    file: File,
    length: u64,
    /// How much of the real file has never been cut off. Past it there are zeros.
    uncut: u64,
    /// The pages that have been written to, by their offsets.
    pages: BTreeMap<u64, Vec<u8>>,
}

/// Each page that the bytes touch: its offset, their place within it, and its place among them.
fn pieces(offset: u64, bytes: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + bytes as u64;
    (offset - offset % PAGE_BYTES..end).step_by(PAGE_BYTES as usize).map(move |page| {
        let (from, to) = (page.max(offset), end.min(page + PAGE_BYTES));
        let counted_from = |start: u64| (from - start) as usize..(to - start) as usize;
        (page, counted_from(page), counted_from(offset))
    })
}

impl DraftFile {
    pub fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self { file, length, uncut: length, pages: BTreeMap::new() })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn set_length(&mut self, length: u64) {
        (self.length, self.uncut) = (length, self.uncut.min(length));
        self.pages.split_off(&length);
        if let Some(last) = self.pages.get_mut(&(length - length % PAGE_BYTES)) {
            last[(length % PAGE_BYTES) as usize..].fill(0);
        }
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(out.len() as u64) > self.length {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it is cut short"));
        }
        self.read_real(offset, out)?;
        for (page, within, among) in pieces(offset, out.len()) {
            if let Some(page) = self.pages.get(&page) {
                out[among].copy_from_slice(&page[within]);
            }
        }
        Ok(())
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset.checked_add(bytes.len() as u64).ok_or(ErrorKind::FileTooLarge)?;
        for (at, within, among) in pieces(offset, bytes.len()) {
            let mut page = vec![0; PAGE_BYTES as usize];
            self.read_real(at, &mut page)?;
            self.pages.entry(at).or_insert(page)[within].copy_from_slice(&bytes[among]);
        }
        self.length = self.length.max(end);
        Ok(())
    }

    fn read_real(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let real = self.uncut.saturating_sub(offset).min(out.len() as u64);
        let (real, zeros) = out.split_at_mut(real as usize);
        zeros.fill(0);
        self.file.read_exact_at(real, offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_as_a_real_file_would_and_leaves_that_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let first: Vec<_> = (0..rng.usize(..20_000)).map(|_| rng.u8(..)).collect();
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, &first).unwrap();
            let (mut draft, mut model) =
                (DraftFile::new(file.reopen().unwrap()).unwrap(), first.clone());
            for _ in 0..20 {
                let (at, bytes) = (rng.usize(..20_000), vec![rng.u8(..); rng.usize(1..9000)]);
                if rng.bool() {
                    draft.set_length(at as u64);
                    model.resize(at, 0);
                } else {
                    draft.write(at as u64, &bytes).unwrap();
                    model.resize(model.len().max(at + bytes.len()), 0);
                    model[at..][..bytes.len()].copy_from_slice(&bytes);
                }
                let from = rng.usize(..=model.len());
                let mut read = vec![1; model.len() - from];
                draft.read(from as u64, &mut read).unwrap();
                assert!(read == model[from..] && draft.read(draft.length(), &mut [0]).is_err());
            }
            assert!(std::fs::read(&file).unwrap() == first);
        }
    }
}
