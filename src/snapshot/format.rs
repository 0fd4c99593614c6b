//! The lines of a snapshot file. `docs/snapshots.md` describes them.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::elements::Text;
use crate::Bytes;

pub(super) const FORMAT: &str = "ringkv-snapshot";
/// A snapshot has the second only if it holds a collection.
pub(super) const STRINGS_VERSION: u64 = 1;
pub(super) const VERSION: u64 = 2;

#[derive(Serialize, Deserialize)]
pub(super) struct Header<'a> {
    pub format: Cow<'a, str>,
    pub version: u64,
}

/// A key's line, or with `count` and `checksum` the last one.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<Cow<'a, str>>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub elements: Option<Vec<Vec<Text>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<[String; 3]>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub more: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<u32>,
}

type Spelling<'a> = (Option<Cow<'a, str>>, Option<Cow<'a, str>>);

/// As text if the bytes are UTF-8, and otherwise as base64.
pub(super) fn spell(bytes: &[u8]) -> Spelling<'_> {
    match str::from_utf8(bytes) {
        Ok(text) => (Some(text.into()), None),
        Err(_) => (None, Some(BASE64_STANDARD.encode(bytes).into())),
    }
}

pub(super) fn unspell(name: &str, spelling: Spelling<'_>) -> Result<Bytes, String> {
    match spelling {
        (Some(text), None) => Ok(text.into_owned().into()),
        (None, Some(base64)) => BASE64_STANDARD
            .decode(&*base64)
            .map(Bytes::from)
            .map_err(|_| format!("its {name}_base64 is not base64")),
        _ => Err(format!("it needs exactly one of {name} and {name}_base64")),
    }
}

/// The checksums cover what the lines mean, not how they are spelt, so line ends may change.
#[derive(Default)]
pub(super) struct Totals {
    pub count: u64,
    all: crc32fast::Hasher,
}

impl Totals {
    /// Gives a line's own checksum. A key counts with its last line.
    pub fn add(&mut self, key: &[u8], value: &[u8], expires_at: Option<i64>, more: bool) -> u32 {
        let mut own = crc32fast::Hasher::new();
        for bytes in [key, value] {
            own.update(&(bytes.len() as u32).to_be_bytes());
            own.update(bytes);
        }
        expires_at.iter().for_each(|at| own.update(&at.to_be_bytes()));
        let crc = own.finalize();
        self.all.update(&crc.to_be_bytes());
        self.count += u64::from(!more);
        crc
    }

    pub fn checksum(&self) -> u32 {
        self.all.clone().finalize()
    }
}
