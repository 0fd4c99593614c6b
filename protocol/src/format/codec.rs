//! The one encoding of messages and stored records.
//!
//! It is positional: an enum may gain variants at its end, and no other change to a released type
//! can be read.

use bytes::Bytes;
use postcard::ser_flavors::Size;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// It is measured first, because growing a buffer costs more, and leaves it with room to spare.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    encode_to_vec(value).into()
}

pub fn encode_to_vec<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = vec![0; encoded_size(value)];
    encode_into(value, &mut bytes);
    bytes
}

/// For a value that is known to fit.
pub fn encode_on_stack<'a, T: Serialize>(value: &T, room: &'a mut [u8]) -> &'a [u8] {
    postcard::to_slice(value, room).expect("its size has a bound")
}

/// Lends the encoding, which lies on the stack if it is short.
pub(crate) fn with_encoded<T: Serialize, R>(value: &T, work: impl FnOnce(&[u8]) -> R) -> R {
    match postcard::to_slice(value, &mut [0; 256]) {
        Ok(encoded) => work(encoded),
        Err(_) => work(&encode_to_vec(value)),
    }
}

/// Appends the value's length, as four bytes with the lowest first, and then the value.
pub fn encode_behind_length<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    let (size, start) = (encoded_size(value), bytes.len() + size_of::<u32>());
    bytes.extend((size as u32).to_le_bytes());
    bytes.resize(start + size, 0);
    encode_into(value, &mut bytes[start..]);
}

/// Encoding fails only for a sequence of unknown length, which none of our types has.
pub(crate) fn encoded_size<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, Size::default()).expect("our types encode")
}

/// `room` is as long as [`encoded_size`] says.
pub(crate) fn encode_into<T: Serialize + ?Sized>(value: &T, room: &mut [u8]) {
    postcard::to_slice(value, room).expect("it was measured");
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, postcard::Error> {
    postcard::from_bytes(bytes)
}

/// Also gives the bytes that follow the value.
pub fn decode_front<'a, T: Deserialize<'a>>(
    bytes: &'a [u8],
) -> Result<(T, &'a [u8]), postcard::Error> {
    postcard::take_from_bytes(bytes)
}
