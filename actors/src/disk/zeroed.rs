//! Log files whose room is written with zeros before it is used.
//!
//! An fsync into room that is only reserved must also save the file system's note that it is now
//! in use. That makes a small one take a third longer.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use raft_engine::env::{DefaultFileSystem, FileSystem, Permission, WriteExt};

/// Larger writes get larger units of page cache, each of which an fsync then has to look through.
static ZEROS: [u8; 32 << 10] = [0; 32 << 10];

pub(super) struct ZeroedFiles;

type Handle = <DefaultFileSystem as FileSystem>::Handle;
type PlainWriter = <DefaultFileSystem as FileSystem>::Writer;

pub(super) struct Writer {
    file: PlainWriter,
    last_write_bytes: usize,
}

impl FileSystem for ZeroedFiles {
    type Handle = Handle;
    type Reader = <DefaultFileSystem as FileSystem>::Reader;
    type Writer = Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<Handle> {
        DefaultFileSystem.create(path)
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<Handle> {
        DefaultFileSystem.open(path, permission)
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        DefaultFileSystem.delete(path)
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        DefaultFileSystem.rename(from, to)
    }

    fn new_reader(&self, handle: Arc<Handle>) -> io::Result<Self::Reader> {
        DefaultFileSystem.new_reader(handle)
    }

    fn new_writer(&self, handle: Arc<Handle>) -> io::Result<Writer> {
        Ok(Writer { file: DefaultFileSystem.new_writer(handle)?, last_write_bytes: 0 })
    }
}

impl WriteExt for Writer {
    fn truncate(&mut self, offset: usize) -> io::Result<()> {
        self.file.truncate(offset)
    }

    /// The engine asks only for room past the end of the file.
    fn allocate(&mut self, offset: usize, size: usize) -> io::Result<()> {
        // Few fsyncs share the room of large writes, so writing it twice would cost more.
        if self.last_write_bytes > ZEROS.len() / 4 {
            return self.file.allocate(offset, size);
        }
        let position = self.file.stream_position()?;
        self.file.seek(SeekFrom::Start(offset as u64))?;
        let mut starts = (0..size).step_by(ZEROS.len());
        let zeroed =
            starts.try_for_each(|at| self.file.write_all(&ZEROS[..ZEROS.len().min(size - at)]));
        self.file.seek(SeekFrom::Start(position))?;
        zeroed
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.last_write_bytes = bytes.len();
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Seek for Writer {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
