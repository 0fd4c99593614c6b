//! One log file, as the engine sees it while its changes are held back.
//!
//! Only the length is feigned, since the engine reads nothing that it has written as it opens.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use raft_engine::env::{FileSystem, Handle, Permission, WriteExt};

use super::{Hold, name_of};

pub(in crate::disk) struct HeldFile<F: FileSystem> {
    hold: Arc<Hold<F>>,
    path: PathBuf,
    /// Empty while its creation is held back.
    real: Arc<OnceLock<Arc<F::Handle>>>,
    permission: Permission,
    /// What the held changes make of its length, if there are any.
    length: Mutex<Option<usize>>,
}

pub(in crate::disk) struct Reader<F: FileSystem> {
    file: Arc<HeldFile<F>>,
    real: F::Reader,
}

pub(in crate::disk) struct Writer<F: FileSystem> {
    file: Arc<HeldFile<F>>,
    /// Made at the first use after the release.
    real: Option<F::Writer>,
    /// Kept only until then.
    position: usize,
}

fn existing<H>(real: &OnceLock<Arc<H>>) -> io::Result<&Arc<H>> {
    real.get().ok_or_else(|| ErrorKind::NotFound.into())
}

impl<F: FileSystem + 'static> HeldFile<F> {
    pub(super) fn create(hold: &Arc<Hold<F>>, path: &Path) -> io::Result<Self> {
        let file = Self {
            hold: hold.clone(),
            path: path.to_owned(),
            real: Arc::default(),
            permission: Permission::ReadWrite,
            length: Mutex::new(Some(0)),
        };
        let (path, real) = (file.path.clone(), file.real.clone());
        hold.change(move |files| files.create(path).map(|it| drop(real.set(Arc::new(it)))))?;
        Ok(file)
    }

    pub(super) fn opened(
        hold: &Arc<Hold<F>>,
        path: &Path,
        real: F::Handle,
        permission: Permission,
    ) -> Self {
        let real = Arc::new(OnceLock::from(Arc::new(real)));
        Self { hold: hold.clone(), path: path.to_owned(), real, permission, length: None.into() }
    }

    fn change(
        &self,
        change: impl FnOnce(&F, &Arc<F::Handle>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let real = self.real.clone();
        self.hold.change(move |files| change(files, existing(&real)?))
    }

    fn reading<T>(&self, read: io::Result<T>) -> io::Result<T> {
        read.map_err(|error| self.hold.note_failed_read(&self.path, error))
    }
}

impl<F: FileSystem + 'static> Handle for HeldFile<F> {
    fn truncate(&self, length: usize) -> io::Result<()> {
        // The engine would cut a damaged batch off any file, but only the last can have a torn one.
        if self.permission == Permission::ReadOnly {
            return Err(io::Error::other(format!("{} is damaged", name_of(&self.path).display())));
        }
        *self.length.lock() = Some(length);
        self.change(move |_, real| real.truncate(length))
    }

    fn file_size(&self) -> io::Result<usize> {
        match *self.length.lock() {
            Some(length) if !self.hold.is_released() => Ok(length),
            _ => self.reading(existing(&self.real)?.file_size()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        if self.hold.is_released() {
            return existing(&self.real)?.sync();
        }
        self.change(|_, real| real.sync())
    }
}

impl<F: FileSystem + 'static> Reader<F> {
    pub(super) fn new(file: Arc<HeldFile<F>>) -> io::Result<Self> {
        let real = file.reading(file.hold.real.new_reader(existing(&file.real)?.clone()))?;
        Ok(Self { file, real })
    }
}

impl<F: FileSystem + 'static> Read for Reader<F> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.file.reading(self.real.read(bytes))
    }
}

impl<F: FileSystem + 'static> Seek for Reader<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.reading(self.real.seek(to))
    }
}

impl<F: FileSystem + 'static> Writer<F> {
    pub(super) fn new(file: Arc<HeldFile<F>>) -> Self {
        Self { file, real: None, position: 0 }
    }

    /// `None` before the release.
    fn real(&mut self) -> io::Result<Option<&mut F::Writer>> {
        let HeldFile { hold, real, .. } = &*self.file;
        if self.real.is_none() && hold.is_released() {
            self.real = Some(writer_at(&hold.real, existing(real)?, self.position)?);
        }
        Ok(self.real.as_mut())
    }
}

fn writer_at<F: FileSystem>(files: &F, real: &Arc<F::Handle>, at: usize) -> io::Result<F::Writer> {
    let mut writer = files.new_writer(real.clone())?;
    writer.seek(SeekFrom::Start(at as u64))?;
    Ok(writer)
}

impl<F: FileSystem + 'static> Write for Writer<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(real) = self.real()? {
            return real.write(bytes);
        }
        let (at, length, kept) = (self.position, self.file.file_size()?, bytes.to_vec());
        self.file.change(move |files, real| writer_at(files, real, at)?.write_all(&kept))?;
        self.position += bytes.len();
        *self.file.length.lock() = Some(length.max(self.position));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.real()?.map_or(Ok(()), Write::flush)
    }
}

impl<F: FileSystem + 'static> Seek for Writer<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match (self.real()?, to) {
            (Some(real), _) => real.seek(to),
            (None, SeekFrom::Start(at)) => {
                self.position = at as usize;
                Ok(at)
            }
            (None, SeekFrom::Current(_) | SeekFrom::End(_)) => Err(ErrorKind::Unsupported.into()),
        }
    }
}

impl<F: FileSystem + 'static> WriteExt for Writer<F> {
    fn truncate(&mut self, length: usize) -> io::Result<()> {
        if let Some(real) = self.real()? {
            return real.truncate(length);
        }
        self.position = length;
        self.file.truncate(length)
    }

    /// Before the release it asks only for the room of a header, which it then fills.
    fn allocate(&mut self, offset: usize, size: usize) -> io::Result<()> {
        self.real()?.map_or(Ok(()), |real| real.allocate(offset, size))
    }
}
