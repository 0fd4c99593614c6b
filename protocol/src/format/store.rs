//! How a node's store lists its files, and lays rows out in them.
//!
//! A stored key is a generation, big-endian, and then the row's key. A replica's table is one
//! generation, so replacing or deleting it rewrites nothing.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ReplicaId;
use crate::base::limits::KIB;

pub type Generation = u64;
pub type FileNumber = u64;

/// It holds the map, and each replica's checkpoint under its id, big-endian.
pub const NODE_GENERATION: Generation = 0;
pub const MAP_ROW: &[u8] = b"map";
/// A stored key is cut at this length, and given its place among those that are then alike. Its
/// end goes with its value. This keeps indexes small, and keys within what the files allow.
pub const KEY_HEAD_BYTES: usize = 256;
/// A value of this length lies in a file of large values, which merges do not rewrite.
pub const LARGE_VALUE_BYTES: usize = 16 * KIB;

/// They hold a sorted file's table of contents, which lsm-tree trusts before it has checked it.
pub const FILE_END_BYTES: u64 = 512;

/// Replaced whole, with its CRC-32 after it, by every change of the store.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    pub commits: u64,
    /// Above every file's number and every generation.
    pub next_number: u64,
    pub tables: BTreeMap<ReplicaId, (Generation, TableSize)>,
    /// The newest first. A row in one hides the same row in those after it.
    pub runs: Vec<ListedRun>,
    /// The files of large values, with their lengths.
    pub value_files: BTreeMap<FileNumber, u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSize {
    /// Of its rows' keys and values.
    pub bytes: u64,
    pub rows: u64,
    /// Those with a value of [`LARGE_VALUE_BYTES`] or more.
    pub large_rows: u64,
}

/// Files whose keys do not overlap, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedRun {
    /// Its rows below this key have been merged into a newer run, and do not count.
    pub floor: Bytes,
    pub files: Vec<ListedFile>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedFile {
    pub number: FileNumber,
    pub length: u64,
    /// Of its last [`FILE_END_BYTES`].
    pub end_crc32: u32,
    pub first_key: Bytes,
    pub last_key: Bytes,
    /// How many bytes its rows refer to in each file of large values.
    pub refers_to: BTreeMap<FileNumber, u64>,
}

/// What a file holds for a key. For a key that was cut, the length of its end and that end come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StoredValue {
    Removed,
    /// The value follows.
    Here,
    Large(ValuePlace),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValuePlace {
    pub file: FileNumber,
    pub offset: u64,
    pub length: u32,
    pub crc32: u32,
}
