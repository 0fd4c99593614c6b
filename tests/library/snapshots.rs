//! Snapshots and restores, and files as they arrive after a journey.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use ringkv::{Entry, Error, Node, Partition, Range, RestoreMode, Ring};
use tempfile::TempDir;

/// The example in the manual, whose checksums were worked out apart from our code.
fn documented(version: usize) -> &'static str {
    let manual = include_str!("../../docs/snapshots.md");
    manual.split("```json\n").nth(version).unwrap().split_once("```").unwrap().0
}

async fn entries(ring: &Ring) -> Vec<Entry> {
    futures_util::TryStreamExt::try_collect(ring.range(Range::all())).await.unwrap()
}

#[tokio::test]
async fn a_snapshot_goes_into_a_ring_of_another_shape_with_its_expiry_times() {
    let old = Node::builder("saved").temporary().m(4).start().await.unwrap();
    let new = Node::builder("restored").temporary().m(1).partition(Partition::Sum);
    let new = new.start().await.unwrap();
    let ring = old.ring();
    for key in 0..=255u8 {
        ring.store([key, b'"', b'\n'], vec![key; 100 * usize::from(key)]).await.unwrap();
    }
    ring.store("", "").await.unwrap();
    ring.store_with_ttl("lasting", "é", Duration::from_secs(3600)).await.unwrap();
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("backup");
    assert_eq!(ring.snapshot(&file, |_| {}).await, Ok(258));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    assert_eq!(new.ring().restore(&file, RestoreMode::IntoEmpty, |_| {}).await, Ok(258));
    assert!(entries(&new.ring()).await == entries(&ring).await);

    new.ring().store("", "changed").await.unwrap();
    new.ring().store("other", "kept").await.unwrap();
    let refused = new.ring().restore(&file, RestoreMode::IntoEmpty, |_| {}).await;
    assert!(matches!(refused, Err(Error::Refused(cause)) if cause.contains("--merge")));
    assert_eq!(new.ring().retrieve("").await.unwrap().unwrap(), "changed");
    assert_eq!(new.ring().restore(&file, RestoreMode::Merge, |_| {}).await, Ok(258));
    assert_eq!(new.ring().retrieve("").await.unwrap().unwrap(), "");
    assert_eq!(new.ring().num_keys().await, Ok(259));

    // A snapshot that fails leaves the earlier file, and nothing else.
    let saved = fs::read(&file).unwrap();
    old.stop().await.unwrap();
    assert_eq!(ring.snapshot(&file, |_| {}).await, Err(Error::Stopped));
    assert!(fs::read(&file).unwrap() == saved);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    assert!(new.ring().snapshot(folder.path(), |_| {}).await.is_err());
    new.stop().await.unwrap();
}

#[tokio::test]
async fn a_damaged_file_is_refused_with_its_line_and_a_travelled_one_is_read() {
    let node = Node::builder("checked").temporary().m(2).start().await.unwrap();
    let (ring, folder, sound) = (node.ring(), TempDir::new().unwrap(), documented(1));
    let file = folder.path().join("backup");
    let lines: Vec<_> = sound.split_inclusive('\n').collect();
    let only =
        |kept: &[usize]| kept.iter().map(|&line| lines[line]).collect::<String>().into_bytes();
    let utf16 = format!("\u{feff}{sound}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let damaged: [(Vec<u8>, &str); 12] = [
        (sound.replace('\n', "\r").into(), ":1: its lines end in CR alone"),
        (Vec::new(), ":1: it is empty"),
        (utf16, ":1: the file has been turned into UTF-16"),
        (sound.replace("\"version\":1", "\"version\":3").into(), ":1: the snapshot has version 3"),
        (sound.replace("red", "rEd").into(), ":2: the line is damaged: its crc"),
        (sound.replace("4102", "4103").into(), ":3: the line is damaged: its crc"),
        (
            sound.replace("\"value\":\"red\"", "\"value\"\"red\"").into(),
            ":2: the line is damaged at",
        ),
        (sound[..sound.len() - 9].into(), ":4: the line is cut off"),
        (only(&[0, 1, 2]), ":3: the file is cut off"),
        (only(&[0, 1, 3]), ":3: the count is 2, but the file has 1"),
        (only(&[0, 2, 1, 3]), ":3: its key is repeated, or out of order"),
        (only(&[0, 1, 2, 3, 1]), ":5: there is more after"),
    ];
    for (bytes, expected) in damaged {
        fs::write(&file, bytes).unwrap();
        let error = ring.restore(&file, RestoreMode::Merge, |_| {}).await.unwrap_err().to_string();
        assert!(error.contains(&format!("backup{expected}")), "{error}");
        assert_eq!(ring.num_keys().await, Ok(0));
    }

    let travelled = format!("\u{feff}{}", sound.replace('\n', "\r\n\r\n").trim_end());
    fs::write(&file, travelled).unwrap();
    assert_eq!(ring.restore(&file, RestoreMode::IntoEmpty, |_| {}).await, Ok(2));
    ring.snapshot(&file, |_| {}).await.unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), sound);
    node.stop().await.unwrap();
}

#[tokio::test]
async fn collections_are_saved_as_the_manual_says_and_damaged_ones_are_refused() {
    let node = Node::builder("typed").temporary().m(1).start().await.unwrap();
    let (ring, folder, sound) = (node.ring(), TempDir::new().unwrap(), documented(2));
    let file = folder.path().join("backup");
    for (from, to, expected) in [
        ("owl", "elk", ":3: the line is damaged: its crc"),
        ("zset", "hash", ":3: the line is damaged: its crc"),
        ("\"state\"", "\"more\":true,\"state\"", ":2: the line is damaged: its crc"),
        ("\"version\":2", "\"version\":1", ":2: "),
    ] {
        fs::write(&file, sound.replace(from, to)).unwrap();
        let error = ring.restore(&file, RestoreMode::Merge, |_| {}).await.unwrap_err().to_string();
        assert!(error.contains(&format!("backup{expected}")), "{error}");
        assert_eq!(ring.num_keys().await, Ok(0));
    }
    fs::write(&file, sound).unwrap();
    assert_eq!(ring.restore(&file, RestoreMode::IntoEmpty, |_| {}).await, Ok(2));
    assert_eq!(ring.snapshot(&file, |_| {}).await, Ok(2));
    assert_eq!(fs::read_to_string(&file).unwrap(), sound);
    node.stop().await.unwrap();
}
