//! Values as strings and as integers, by the rules that Redis clients expect.

use bytes::Bytes;

use super::op::Refusal;
use crate::limits::MAX_VALUE_BYTES;

/// Takes only the form in which an integer is printed: no plus, spaces or leading zeros.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// A gap before the offset is filled with zeros.
pub(super) fn overwrite(old: &[u8], offset: usize, part: &[u8]) -> Result<Bytes, Refusal> {
    let end = offset.saturating_add(part.len());
    if end > MAX_VALUE_BYTES {
        return Err(Refusal::ValueTooLong);
    }
    let mut new = vec![0; end.max(old.len())];
    new[..old.len()].copy_from_slice(old);
    new[offset..end].copy_from_slice(part);
    Ok(new.into())
}

pub(super) fn slice(value: &[u8], first: i64, last: i64) -> Bytes {
    if last < first && first < 0 {
        return Bytes::new();
    }
    let place = |offset: i64| {
        let distance = usize::try_from(offset.unsigned_abs()).unwrap_or(usize::MAX);
        if offset < 0 { value.len().saturating_sub(distance) } else { distance }
    };
    let end = place(last).saturating_add(1).min(value.len());
    // Copied, so that a short reply does not keep a long value in memory.
    Bytes::copy_from_slice(value.get(place(first)..end).unwrap_or_default())
}
