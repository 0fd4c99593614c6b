//! Any bytes as a snapshot.

use std::io::Write;

use tempfile::NamedTempFile;

use super::read::{Reader, Value};
use crate::{Bytes, Error};

/// Panics on a fault.
pub fn run(bytes: &[u8]) {
    let mut file = NamedTempFile::new().expect("there is a temporary folder");
    file.write_all(bytes).expect("it has room");
    match keys_in(&file) {
        Ok(keys) => assert!(keys.is_sorted_by(|a, b| a < b)),
        Err(error) => assert!(matches!(error, Error::Refused(_)), "{error}"),
    }
}

fn keys_in(file: &NamedTempFile) -> Result<Vec<Bytes>, Error> {
    let (mut reader, mut keys) = (Reader::open(file.path().into())?, Vec::new());
    while let batch = reader.next_batch()?
        && !batch.is_empty()
    {
        let firsts = batch.into_iter().filter(|it| !matches!(it.value, Value::Elements(_, false)));
        keys.extend(firsts.map(|saved| saved.key));
    }
    Ok(keys)
}

#[test]
fn a_snapshot_breaks_nothing_wherever_it_is_cut() {
    let snapshot = include_bytes!("../../tests/fixtures/format-1/snapshot.jsonl");
    (0..=snapshot.len()).step_by(7).for_each(|end| run(&snapshot[..end]));
}
