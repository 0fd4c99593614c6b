//! The bytes of every type and variant that is sent or stored, so that a changed encoding fails.
//!
//! Each version has a file of samples and a file of their bytes. A released pair never changes.

use std::any::type_name_of_val;

use itertools::Itertools;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{decode, encode};

/// Each is named after its type, and after its variant if the expression starts with that.
macro_rules! samples {
    ($($value:expr),* $(,)?) => {
        vec![$(super::Sample::of(stringify!($value), &$value)),*]
    };
}

mod collections;
mod first;
mod second;
mod watches;

struct Sample {
    name: String,
    bytes: Vec<u8>,
}

impl Sample {
    fn of<T: Serialize + DeserializeOwned>(expression: &str, value: &T) -> Self {
        let kind = type_name_of_val(value).split('<').next().unwrap().rsplit("::").next().unwrap();
        let variant = expression.strip_prefix(kind).and_then(|rest| rest.strip_prefix("::"));
        let variant = variant.and_then(|it| it.split(|c: char| !c.is_alphanumeric()).next());
        let name = [kind].into_iter().chain(variant).join("::");
        let bytes = encode(value);
        let again = decode::<T>(&bytes).unwrap_or_else(|_| panic!("{name} does not decode"));
        assert_eq!(encode(&again), bytes, "{name} changes as it is decoded");
        Self::raw(&name, bytes)
    }

    /// For what has an encoding of its own.
    fn raw(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        Self { name: name.into(), bytes: bytes.as_ref().into() }
    }

    fn line(&self) -> String {
        format!("{} {:02x}", self.name, self.bytes.iter().format("")).trim_end().into()
    }
}

fn assert_golden(samples: &[Sample], golden: &str) {
    let lines = samples.iter().map(Sample::line).collect_vec();
    let lost = golden.lines().filter(|it| !lines.iter().any(|line| line == it)).join("\n");
    let new = lines.iter().filter(|line| !golden.lines().contains(&line.as_str())).join("\n");
    assert!(
        lost.is_empty() && new.is_empty(),
        "only in the file:\n{lost}\nonly in the samples:\n{new}"
    );
}

#[test]
fn the_first_version_is_encoded_as_it_was_released() {
    let samples = [first::samples(), first::rows(), first::greeting_and_identity()];
    assert_golden(&samples.into_iter().concat(), include_str!("first.txt"));
}

#[test]
fn the_second_version_keeps_its_encoding() {
    assert_golden(
        &[second::samples(), collections::samples(), watches::samples()].into_iter().concat(),
        include_str!("second.txt"),
    );
}

#[test]
fn the_rules_of_each_version_keep_their_numbers() {
    let numbers = |version| {
        let super::Rules {
            version: _,
            value_bytes,
            reply_bytes,
            transaction_bytes,
            listing_keys,
            listing_bytes,
            pick_depth,
            reap_keys,
            parcel_bytes,
            declares_expiry,
            keeps_sessions,
            has_transactions,
            has_collections,
            keeps_history,
        } = super::Rules::of(super::Version(version)).unwrap();
        assert_eq!(
            [declares_expiry, keeps_sessions, has_transactions, has_collections, keeps_history],
            [version > 1; 5]
        );
        [
            value_bytes,
            reply_bytes,
            transaction_bytes,
            listing_keys,
            listing_bytes,
            pick_depth,
            reap_keys,
            parcel_bytes,
        ]
    };
    assert_eq!(numbers(1), [8 << 20, 32 << 20, 128 << 20, 1000, 1 << 20, 32, 1000, 256 << 10]);
    assert_eq!(numbers(2), [8 << 20, 32 << 20, 128 << 20, 1000, 1 << 20, 32, 250, 256 << 10]);
    assert_eq!((super::ENTRY_OVERHEAD, super::REMOVAL_BUCKETS), (96, 4096));
    let super::SessionRules {
        sessions,
        lapsed_sessions,
        receipts,
        bytes_here,
        bytes_in_rows,
        patience_seconds,
        grace_millis,
    } = super::SESSION_RULES;
    assert_eq!((sessions, lapsed_sessions, receipts), (1024, 32, 16_384));
    assert_eq!((bytes_here, bytes_in_rows), (16 << 10, 256 << 20));
    assert_eq!((patience_seconds, grace_millis), (600, 10_000));
    let super::LedgerRules { bytes_here, row_bytes, overhead } = super::LEDGER_RULES;
    assert_eq!((bytes_here, row_bytes, overhead), (32 << 10, 256 << 10, 32));
    let super::CollectionRules {
        head_bytes,
        edge_bytes,
        name_bytes,
        row_overhead,
        sweep_rows,
        sample_rows,
        stream_block,
        request_rows,
        transaction_rows,
        clock_millis,
    } = super::COLLECTION_RULES;
    assert_eq!((head_bytes, edge_bytes, name_bytes, row_overhead), (2 << 10, 64, 1 << 20, 64));
    assert_eq!((sweep_rows, sample_rows, stream_block), (1000, 16, 100));
    assert_eq!((request_rows, transaction_rows, clock_millis), (100_000, 4_000_000, 1000));
}

#[test]
fn a_version_that_this_program_does_not_know_is_not_decoded() {
    let later = super::Version(super::Version::NEWEST.0 + 1);
    assert!(decode::<super::Versioned>(&encode(&(0u64, later, 1u64))).is_err());
    assert!(decode::<super::Rules>(&encode(&later)).is_err());
}
