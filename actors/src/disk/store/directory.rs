//! The store's folder, and the life of each file in it. A replaced file goes when its last reader has.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use lsm_tree::{Cache, DescriptorTable};
use parking_lot::Mutex;
use ringkv_protocol::base::limits::OPEN_STORE_FILES;
use ringkv_protocol::format::{FILE_END_BYTES, FileNumber, ValuePlace};

use super::Cause;

/// The caches of lsm-tree are made to be shared by several trees. These serve one.
pub(super) const TREE_ID: u64 = 0;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Rows,
    Values,
}

pub(super) struct Directory {
    pub path: PathBuf,
    pub blocks: Arc<Cache>,
    pub descriptors: Arc<DescriptorTable>,
    /// How many keys and ranges have been looked for.
    pub lookups: AtomicU64,
    next_number: AtomicU64,
    pinned_bytes: AtomicU64,
    /// Deleting can take long, so whoever lets go of a file last only notes it here.
    unwanted: Mutex<Vec<(FileNumber, Kind)>>,
}

pub(super) struct KeptFile {
    pub directory: Arc<Directory>,
    pub number: FileNumber,
    pub length: u64,
    kind: Kind,
    is_retired: AtomicBool,
}

pub(super) fn create(path: &Path) -> Result<(), Cause> {
    Ok(DirBuilder::new().recursive(true).mode(0o700).create(path)?)
}

impl Kind {
    fn extension(self) -> &'static str {
        match self {
            Self::Rows => "rows",
            Self::Values => "values",
        }
    }

    pub fn name(self, number: FileNumber) -> String {
        format!("{number}.{}", self.extension())
    }

    pub fn error(self, number: FileNumber, cause: impl Display) -> Cause {
        format!("{}: {cause}", self.name(number)).into()
    }
}

impl Directory {
    pub fn new(path: &Path, cache_bytes: usize, next_number: u64) -> Self {
        Self {
            path: path.to_owned(),
            blocks: Arc::new(Cache::with_capacity_bytes(cache_bytes as u64)),
            descriptors: Arc::new(DescriptorTable::new(OPEN_STORE_FILES)),
            lookups: AtomicU64::new(0),
            next_number: next_number.into(),
            pinned_bytes: AtomicU64::new(0),
            unwanted: Mutex::default(),
        }
    }

    pub fn new_number(&self) -> u64 {
        self.next_number.fetch_add(1, Relaxed)
    }

    pub fn path_of(&self, number: FileNumber, kind: Kind) -> PathBuf {
        self.path.join(kind.name(number))
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.pinned_bytes.load(Relaxed)
    }

    /// Refuses a file that is missing, or not as long as it was written.
    pub fn keep(
        self: &Arc<Self>,
        number: FileNumber,
        kind: Kind,
        length: u64,
    ) -> Result<KeptFile, Cause> {
        let found =
            fs::metadata(self.path_of(number, kind)).map_err(|it| kind.error(number, it))?.len();
        if found != length {
            return Err(
                kind.error(number, format_args!("it has {found} bytes instead of {length}"))
            );
        }
        Ok(KeptFile { directory: self.clone(), number, length, kind, is_retired: false.into() })
    }

    pub fn read_value(&self, place: ValuePlace) -> Result<Bytes, Cause> {
        let mut value = vec![0; place.length as usize];
        let file = File::open(self.path_of(place.file, Kind::Values));
        let read = file.and_then(|file| file.read_exact_at(&mut value, place.offset));
        read.map_err(|error| Kind::Values.error(place.file, error))?;
        if crc32fast::hash(&value) != place.crc32 {
            let cause = format_args!("the value at byte {} is damaged", place.offset);
            return Err(Kind::Values.error(place.file, cause));
        }
        Ok(value.into())
    }

    /// The system begins to read this part of a sorted file into its own cache, if the file is open.
    #[cfg(target_os = "linux")]
    pub fn read_ahead(&self, number: FileNumber, offset: u64, length: u32) {
        use rustix::fs::{Advice, fadvise};

        if let Some(file) = self.descriptors.access_for_table(&(TREE_ID, number).into()) {
            let _ = fadvise(&*file, offset, u64::from(length).try_into().ok(), Advice::WillNeed);
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn read_ahead(&self, _number: FileNumber, _offset: u64, _length: u32) {}

    /// A sorted file's length, and the checksum of its end.
    pub fn measure(&self, number: FileNumber) -> Result<(u64, u32), Cause> {
        let measure = || {
            let file = File::open(self.path_of(number, Kind::Rows))?;
            let length = file.metadata()?.len();
            let mut end = vec![0; length.min(FILE_END_BYTES) as usize];
            file.read_exact_at(&mut end, length.saturating_sub(FILE_END_BYTES))?;
            std::io::Result::Ok((length, crc32fast::hash(&end)))
        };
        measure().map_err(|error| Kind::Rows.error(number, error))
    }

    pub fn remove_unwanted(&self) -> Result<(), Cause> {
        let unwanted = std::mem::take(&mut *self.unwanted.lock());
        unwanted.into_iter().try_for_each(|(number, kind)| {
            self.descriptors.remove_for_table(&(TREE_ID, number).into());
            fs::remove_file(self.path_of(number, kind)).map_err(|error| kind.error(number, error))
        })
    }

    pub fn remove_all_but(&self, listed: BTreeSet<FileNumber>) -> Result<(), Cause> {
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            let is_ours = |it| [Kind::Rows, Kind::Values].iter().any(|kind| it == kind.extension());
            let number = path.file_stem().and_then(|it| it.to_str()?.parse().ok());
            if path.extension().is_some_and(is_ours)
                && number.is_some_and(|it| !listed.contains(&it))
            {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

impl KeptFile {
    /// Call once a manifest without it is durable.
    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
        self.directory.pinned_bytes.fetch_add(self.length, Relaxed);
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        if *self.is_retired.get_mut() {
            self.directory.pinned_bytes.fetch_sub(self.length, Relaxed);
            self.directory.unwanted.lock().push((self.number, self.kind));
        }
    }
}
