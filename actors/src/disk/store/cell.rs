//! One key of a sorted file, with what the file holds for it.

use bytes::Bytes;
use lsm_tree::{InternalValue, Slice, ValueType};
use ringkv_protocol::format::codec::{decode_front, encode_on_stack, encode_to_vec};
use ringkv_protocol::format::{Generation, KEY_HEAD_BYTES, RowKey, StoredValue};
use smallvec::SmallVec;

use super::Cause;
use super::directory::Directory;

pub(super) const GENERATION_BYTES: usize = size_of::<Generation>();

#[derive(Clone)]
pub(super) struct Cell {
    /// Whole, with its generation.
    pub key: Slice,
    /// A [`StoredValue`], and then the value if it is here.
    body: Slice,
}

pub(super) fn stored_key(generation: Generation, row: &[u8]) -> RowKey {
    let mut key = RowKey::with_capacity(GENERATION_BYTES + row.len());
    key.extend_from_slice(&generation.to_be_bytes());
    key.extend_from_slice(row);
    key
}

fn joined(front: &[u8], back: &[u8]) -> Slice {
    let mut joined = SmallVec::<[u8; 256]>::from_slice(front);
    joined.extend_from_slice(back);
    Slice::from(&joined[..])
}

/// What a file knows a long key by. `place` counts the keys before it that begin alike.
pub(super) fn cut_key(head: &[u8], place: u32) -> Slice {
    joined(head, &place.to_be_bytes())
}

/// `None` for a key that is short enough to be stored whole.
pub(super) fn head_of(key: &[u8]) -> Option<&[u8]> {
    key.get(..KEY_HEAD_BYTES)
}

impl Cell {
    pub fn new(key: Slice, stored: StoredValue, value: &[u8]) -> Self {
        Self { key, body: joined(encode_on_stack(&stored, &mut [0; 64]), value) }
    }

    pub fn from_item(InternalValue { key, value }: InternalValue) -> Result<Self, Cause> {
        let Some(head) = head_of(&key.user_key) else {
            return Ok(Self { key: key.user_key, body: value });
        };
        let (end, body) = decode_front::<&[u8]>(&value)?;
        Ok(Self { key: joined(head, end), body: body.into() })
    }

    pub fn into_item(self, place: u32) -> InternalValue {
        let (key, value) = match head_of(&self.key) {
            None => (self.key, self.body),
            Some(head) => {
                let end = encode_to_vec(&self.key[KEY_HEAD_BYTES..]);
                (cut_key(head, place), joined(&end, &self.body))
            }
        };
        InternalValue::from_components(key, value, 0, ValueType::Value)
    }

    pub fn bytes(&self) -> usize {
        self.key.len() + self.body.len()
    }

    pub fn generation(&self) -> Generation {
        self.key.first_chunk().map_or(0, |bytes| Generation::from_be_bytes(*bytes))
    }

    pub fn stored(&self) -> Result<(StoredValue, &[u8]), Cause> {
        Ok(decode_front(&self.body)?)
    }

    /// It is copied, so that it keeps no block in memory.
    pub fn value(&self, directory: &Directory) -> Result<Option<Bytes>, Cause> {
        match self.stored()? {
            (StoredValue::Removed, _) => Ok(None),
            (StoredValue::Here, value) => Ok(Some(Bytes::copy_from_slice(value))),
            (StoredValue::Large(place), _) => directory.read_value(place).map(Some),
        }
    }
}
