//! At rest, the rows of collections are exactly those that some key has. A breach panics.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringkv_protocol::GroupId;
use ringkv_protocol::format::Kind;
use ringkv_protocol::format::codec::{decode, decode_front};

/// The first bytes of a key's row, of an element's, and of those that only work under way has.
const KEY: u8 = 0;
const ELEMENT: u8 = 7;
const UNDER_WAY: [u8; 2] = [8, 9];

/// Says whether there were any.
pub(super) fn check_rows(group: GroupId, rows: &BTreeMap<Bytes, Bytes>) -> bool {
    let (mut claimed, mut found) = (BTreeMap::new(), BTreeMap::new());
    for (row, value) in rows {
        assert!(!UNDER_WAY.contains(&row[0]), "{group} rests with rows to sweep or to stage");
        if row[0] == ELEMENT {
            let generation = u64::from_be_bytes(row[1..9].try_into().unwrap());
            *found.entry(generation).or_insert(0) += (row.len() - 9 + value.len()) as u64;
        } else if row[0] == KEY
            && let ((head, _, _), holds) = decode_front::<(&[u8], Option<u64>, u64)>(value).unwrap()
            && let Ok((_, generation @ 1..)) = decode::<(Kind, u64)>(holds)
        {
            let (_length, bytes) = decode::<(u64, u64)>(head).unwrap();
            assert_eq!(
                claimed.insert(generation, bytes),
                None,
                "two keys of {group} have one generation"
            );
        }
    }
    claimed.retain(|_, bytes| *bytes > 0);
    assert_eq!(found, claimed, "the rows of {group} are not those of its collections");
    !found.is_empty()
}
