//! Writes rows, in order, into the files of a new run.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::Slice;
use lsm_tree::table::Writer;
use lsm_tree::table::filter::BloomConstructionPolicy::BitsPerKey;
use ringkv_protocol::base::limits::STORE_FILE_BYTES;
use ringkv_protocol::format::{
    FileNumber, Generation, LARGE_VALUE_BYTES, ListedFile, StoredValue, ValuePlace,
};

use super::Cause;
use super::cell::{Cell, head_of, stored_key};
use super::directory::{Directory, Kind};

/// A block then fits the allocator's 4 KiB class, with its header and its index.
const BLOCK_BYTES: u32 = 3584;
/// A read searches the list of these in every run, so they are fewer than those of the index.
const FILTER_PART_BYTES: u32 = 32 << 10;
/// For each key. A read passes many short runs, and each false hit may cost it a read of the disk.
const FILTER_BITS: f32 = 15.0;
/// Long runs are few, but their filters take most of the room.
const LONG_RUN_FILTER_BITS: f32 = 10.0;
/// Slots in a block's hash index for each key. They spare a read the search within the block.
const HASH_SLOTS_PER_KEY: f32 = 1.5;

pub(in crate::disk) struct RunWriter {
    directory: Arc<Directory>,
    filter_bits: f32,
    rows: Option<OpenRows>,
    values: Option<(FileNumber, File, u64)>,
    written: Written,
    /// In the files that are open.
    bytes: u64,
}

struct OpenRows {
    number: FileNumber,
    writer: Writer,
    first_key: Slice,
    last_key: Slice,
    /// That of the last key, among those that begin alike.
    place: u32,
    refers_to: BTreeMap<FileNumber, u64>,
}

/// Durable files that no manifest lists yet.
#[derive(Default)]
pub(super) struct Written {
    pub files: Vec<ListedFile>,
    pub value_files: BTreeMap<FileNumber, u64>,
}

fn failed(number: FileNumber, error: lsm_tree::Error) -> Cause {
    match error {
        lsm_tree::Error::Io(error) => Kind::Rows.error(number, error),
        other => Kind::Rows.error(number, other),
    }
}

impl RunWriter {
    pub(super) fn new(directory: Arc<Directory>) -> Self {
        let (filter_bits, written) = (FILTER_BITS, Written::default());
        Self { directory, filter_bits, rows: None, values: None, written, bytes: 0 }
    }

    pub(super) fn for_long_run(self) -> Self {
        Self { filter_bits: LONG_RUN_FILTER_BITS, ..self }
    }

    pub fn add_row(
        &mut self,
        generation: Generation,
        row: &[u8],
        value: Option<&[u8]>,
    ) -> Result<(), Cause> {
        if self.is_full() {
            self.finish_files()?;
        }
        self.add_value(Slice::from(&stored_key(generation, row)[..]), value)
    }

    pub(super) fn add_value(&mut self, key: Slice, value: Option<&[u8]>) -> Result<(), Cause> {
        let cell = match value {
            None => Cell::new(key, StoredValue::Removed, &[]),
            Some(value) if value.len() < LARGE_VALUE_BYTES => {
                Cell::new(key, StoredValue::Here, value)
            }
            Some(value) => Cell::new(key, StoredValue::Large(self.write_large(value)?), &[]),
        };
        self.add(cell)
    }

    pub(super) fn add(&mut self, cell: Cell) -> Result<(), Cause> {
        let rows = match &mut self.rows {
            Some(rows) => {
                if cell.key <= rows.last_key {
                    return Err("rows came out of order".into());
                }
                let is_alike =
                    head_of(&cell.key).is_some_and(|head| rows.last_key.starts_with(head));
                (rows.place, rows.last_key) =
                    (if is_alike { rows.place + 1 } else { 0 }, cell.key.clone());
                rows
            }
            None => {
                self.rows.insert(OpenRows::create(&self.directory, &cell.key, self.filter_bits)?)
            }
        };
        if let (StoredValue::Large(place), _) = cell.stored()? {
            *rows.refers_to.entry(place.file).or_default() += u64::from(place.length);
        }
        self.bytes += cell.bytes() as u64;
        rows.writer.write(cell.into_item(rows.place)).map_err(|error| failed(rows.number, error))
    }

    fn write_large(&mut self, value: &[u8]) -> Result<ValuePlace, Cause> {
        let (number, file, length) = match &mut self.values {
            Some(open) => open,
            None => {
                let number = self.directory.new_number();
                let file = File::create_new(self.directory.path_of(number, Kind::Values));
                self.values.insert((number, file.map_err(|it| Kind::Values.error(number, it))?, 0))
            }
        };
        file.write_all(value).map_err(|error| Kind::Values.error(*number, error))?;
        let (offset, crc32) = (*length, crc32fast::hash(value));
        *length += value.len() as u64;
        self.bytes += value.len() as u64;
        Ok(ValuePlace { file: *number, offset, length: value.len().try_into()?, crc32 })
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= STORE_FILE_BYTES
    }

    /// The file of rows comes last, because finishing it also makes the folder's names durable.
    fn finish_files(&mut self) -> Result<(), Cause> {
        if let Some((number, file, length)) = self.values.take() {
            file.sync_all().map_err(|error| Kind::Values.error(number, error))?;
            self.written.value_files.insert(number, length);
        }
        if let Some(OpenRows { number, writer, first_key, last_key, refers_to, .. }) =
            self.rows.take()
        {
            writer.finish().map_err(|error| failed(number, error))?;
            let (length, end_crc32) = self.directory.measure(number)?;
            let [first_key, last_key] =
                [first_key, last_key].map(|key| Bytes::copy_from_slice(&key));
            self.written.files.push(ListedFile {
                number,
                length,
                end_crc32,
                first_key,
                last_key,
                refers_to,
            });
        }
        self.bytes = 0;
        Ok(())
    }

    pub(super) fn take_files(&mut self) -> Result<Written, Cause> {
        self.finish_files()?;
        Ok(std::mem::take(&mut self.written))
    }
}

impl OpenRows {
    fn create(directory: &Directory, key: &Slice, filter_bits: f32) -> Result<Self, Cause> {
        let number = directory.new_number();
        let writer = Writer::new(directory.path_of(number, Kind::Rows), number, 0);
        // In parts, so that a small cache holds those that are in use.
        let writer = writer
            .map_err(|error| failed(number, error))?
            .use_partitioned_filter()
            .use_bloom_policy(BitsPerKey(filter_bits))
            .use_meta_partition_size(FILTER_PART_BYTES)
            .use_partitioned_index()
            .use_data_block_size(BLOCK_BYTES)
            .use_data_block_hash_ratio(HASH_SLOTS_PER_KEY);
        let (first_key, last_key) = (key.clone(), key.clone());
        Ok(Self { number, writer, first_key, last_key, place: 0, refers_to: BTreeMap::new() })
    }
}
