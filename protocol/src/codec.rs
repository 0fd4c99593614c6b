//! The one encoding of messages and stored records.
//!
//! It is positional: an enum may gain variants at its end, and any other change to a type that is
//! encoded needs a new version here.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version of everything that travels between peers.
pub const WIRE_VERSION: u16 = 1;
/// The version of everything in a data folder.
pub const DATA_VERSION: u32 = 1;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    // Encoding fails only for a sequence of unknown length, which none of our types has.
    postcard::to_stdvec(value).expect("our types encode").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, postcard::Error> {
    postcard::from_bytes(bytes)
}
