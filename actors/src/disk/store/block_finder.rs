//! Finds the block of a sorted file that a read of a key would load, from what is cached.
//! lsm-tree keeps its own search to itself. A mistake here costs time, never an answer.

use std::fs::File;

use lsm_tree::table::filter::block::FilterBlock;
use lsm_tree::table::{Block, BlockHandle, IndexBlock};
use lsm_tree::{CompressionType, SeqNo, Table};

use super::directory::TREE_ID;

pub(super) struct BlockFinder {
    filter_parts: IndexBlock,
    index_parts: IndexBlock,
}

pub(super) enum Found {
    /// The file does not have the key.
    Nothing,
    Cached,
    /// The next block that the read needs, which may be a part of the filter or of the index.
    OnDisk {
        offset: u64,
        length: u32,
    },
}

fn block_in(list: &IndexBlock, key: &[u8]) -> Result<BlockHandle, Found> {
    let mut blocks = list.iter();
    blocks.seek(key, SeqNo::MAX);
    blocks.next().map(|it| BlockHandle::new(it.offset, it.size)).ok_or(Found::Nothing)
}

impl BlockFinder {
    /// It reads the two lists of parts from the file.
    pub fn open(table: &Table) -> Option<Self> {
        let file = File::open(&*table.path).ok()?;
        let read = |list| Block::from_file(&file, list, CompressionType::None).ok();
        Some(Self {
            filter_parts: IndexBlock::new(read(table.regions.filter_tli?)?),
            index_parts: IndexBlock::new(read(table.regions.tli)?),
        })
    }

    pub fn find(&self, table: &Table, key: &[u8], hash: u64) -> Found {
        let cached = |block: BlockHandle| {
            let cached = table.cache.get_block((TREE_ID, table.id()).into(), block.offset());
            cached.ok_or(Found::OnDisk { offset: *block.offset(), length: block.size() })
        };
        let search = || {
            let filter = FilterBlock::new(cached(block_in(&self.filter_parts, key)?)?);
            if !filter.maybe_contains_hash(hash).unwrap_or(true) {
                return Err(Found::Nothing);
            }
            let index = IndexBlock::new(cached(block_in(&self.index_parts, key)?)?);
            cached(block_in(&index, key)?)
        };
        search().err().unwrap_or(Found::Cached)
    }
}
