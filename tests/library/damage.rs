//! Folders that were damaged while their node was stopped.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringkv::{Error, Node, NodeBuilder, Partition};
use ringkv_actors::recover;
use ringkv_protocol::base::limits::{MAX_SHARE_BYTES, MAX_VALUE_BYTES};
use ringkv_protocol::format::DATA_VERSION;
use ringkv_protocol::recovery::Completeness;
use tempfile::TempDir;

use super::contents::contents;
use super::{cookie, eventually};

const KEYS: u8 = 60;
const SUBFOLDERS: [&str; 2] = ["raft-log", "store"];

fn value(key: u8) -> Vec<u8> {
    vec![key; 1000]
}

fn builder(name: &str, folder: &Path) -> NodeBuilder {
    Node::builder(name).data(folder).m(2)
}

/// It logs more than a replica would replay. The values are only compared, so they do not make the
/// store large.
async fn cause_checkpoint(node: &Node) {
    let large = vec![0; MAX_VALUE_BYTES];
    for _ in 0..(2 * MAX_SHARE_BYTES).div_ceil(MAX_VALUE_BYTES) {
        assert!(!node.ring().compare_and_swap([3], Some(&large), None).await.unwrap().swapped);
    }
}

/// A stopped node with keys in its store, and more that are only in its log.
async fn stopped_node(name: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let node = builder(name, folder.path()).start().await.unwrap();
    for key in 0..KEYS {
        node.ring().store([key], value(key)).await.unwrap();
        if key == KEYS / 2 {
            cause_checkpoint(&node).await;
        }
    }
    node.stop().await.unwrap();
    folder
}

fn copy_of(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    SUBFOLDERS.iter().for_each(|name| fs::create_dir(copy.path().join(name)).unwrap());
    for file in files_in(folder) {
        fs::copy(folder.join(&file), copy.path().join(&file)).unwrap();
    }
    copy
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let listed = [""].iter().chain(&SUBFOLDERS).map(|it| fs::read_dir(folder.join(it)).unwrap());
    let paths = listed.flatten().map(|entry| entry.unwrap().path()).filter(|it| it.is_file());
    paths.map(|path| path.strip_prefix(folder).unwrap().to_owned()).collect()
}

fn newest_log(folder: &Path) -> PathBuf {
    let logs =
        files_in(folder).into_iter().filter(|it| it.extension().is_some_and(|it| it == "raftlog"));
    logs.max().unwrap()
}

fn rows_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let paths = files_in(folder).into_iter().map(|it| folder.join(it));
    paths.filter(|it| it.extension().is_some_and(|it| it == "rows"))
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Either the node has every key, or the error says why it does not serve.
async fn start_and_read(builder: NodeBuilder) -> Result<(), Error> {
    let node = builder.start().await?;
    for key in 0..KEYS {
        match node.ring().retrieve([key]).await {
            Ok(found) => assert_eq!(found.unwrap(), value(key)),
            Err(_) => return Err(node.finished().await.unwrap_err()),
        }
    }
    assert_eq!(node.ring().num_keys().await, Ok(KEYS.into()));
    node.stop().await
}

async fn assert_refused(name: &str, folder: &Path, naming: &str) {
    // Twice, because the first refusal must not make it look sound.
    for _ in 0..2 {
        let error = start_and_read(builder(name, folder)).await.unwrap_err().to_string();
        assert!(error.contains(naming) && error.contains("--join"), "{error}");
        assert_eq!(error.lines().count(), 1, "{error}");
    }
}

#[tokio::test]
async fn a_torn_tail_is_dropped_and_a_lost_one_is_refused() {
    let sound = stopped_node("tail").await;
    let log = newest_log(sound.path());

    let torn = copy_of(sound.path());
    edit(torn.path().join(&log), |bytes| bytes.extend(bytes[bytes.len() - 700..][..300].to_vec()));
    start_and_read(builder("tail", torn.path())).await.unwrap();

    let lost = copy_of(sound.path());
    edit(lost.path().join(&log), |bytes| bytes.truncate(bytes.len() - 3000));
    assert_refused("tail", lost.path(), "raft-log").await;
    let report = recover(vec![lost.path().into()], torn.path().join("new"), "tail".into()).await;
    assert!(report.unwrap().losses[0].contains("its log: it has lost its last"));

    let flipped = copy_of(sound.path());
    edit(flipped.path().join(&log), |bytes| {
        let last = bytes.windows(1000).rposition(|window| window == value(KEYS - 1)).unwrap();
        bytes[last + 500] ^= 1;
    });
    assert_refused("tail", flipped.path(), "raft-log").await;
}

#[tokio::test]
async fn a_store_that_is_older_flipped_or_missing_is_refused() {
    let folder = stopped_node("data").await;
    let is_rows = |it: &PathBuf| it.extension().is_some_and(|it| it == "rows");
    let rows: Vec<_> = files_in(folder.path()).into_iter().filter(is_rows).collect();

    let flipped = copy_of(folder.path());
    for file in &rows {
        edit(flipped.path().join(file), |bytes| {
            let at = bytes.windows(1000).position(|window| window == value(3));
            at.into_iter().for_each(|at| bytes[at + 500] ^= 1);
        });
    }
    assert_refused("data", flipped.path(), ".rows: it is damaged").await;
    let target = flipped.path().join("recovered");
    let error = recover(vec![flipped.path().into()], target.clone(), "data".into()).await.err();
    assert!(error.unwrap().to_string().contains("leave its folder out") && !target.exists());

    let lacking = copy_of(folder.path());
    fs::remove_file(lacking.path().join(&rows[0])).unwrap();
    assert_refused("data", lacking.path(), rows[0].file_name().unwrap().to_str().unwrap()).await;

    let (older, store) = (copy_of(folder.path()), folder.path().join("store"));
    // A start alone may end before it has written to the store.
    let node = builder("data", folder.path()).start().await.unwrap();
    cause_checkpoint(&node).await;
    node.stop().await.unwrap();
    fs::remove_dir_all(&store).unwrap();
    assert_refused("data", folder.path(), "store is missing").await;
    fs::rename(older.path().join("store"), store).unwrap();
    assert_refused("data", folder.path(), "store: it has lost its last").await;
}

#[tokio::test]
async fn a_folder_of_a_later_format_is_refused() {
    let folder = TempDir::new().unwrap();
    let later = DATA_VERSION + 1;
    fs::write(folder.path().join("node.json"), format!(r#"{{"format": {later}}}"#)).unwrap();
    let error = builder("later", folder.path()).start().await.unwrap_err().to_string();
    assert!(error.contains(&format!("has format {later}")) && error.contains("upgrade"), "{error}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn recover_builds_a_ring_from_what_survives_and_says_how_sure_it_is() {
    let root = TempDir::new().unwrap();
    let folder = |name: &str| root.path().join(name);
    let mut nodes: Vec<Node> = Vec::new();
    for name in ["lost-a", "lost-b", "lost-c"] {
        let builder = builder(name, &folder(name)).cookie(cookie()).listen("127.0.0.1:0");
        nodes.push(builder.join(nodes.first().and_then(Node::address)).start().await.unwrap());
    }
    let ring = nodes[0].ring();
    ring.wait(Some(3)).await.unwrap();
    // The third node misses every write.
    nodes[2].stop().await.unwrap();
    for key in 0..KEYS {
        ring.store([key], value(key)).await.unwrap();
    }
    let running = recover(vec![folder("lost-a")], folder("new"), "found".into()).await;
    assert!(matches!(running, Err(Error::Refused(cause)) if cause.contains("locked")));
    for node in &nodes {
        node.stop().await.unwrap();
    }

    let cases = [
        (&["lost-c", "lost-a"][..], Completeness::Whole, KEYS),
        (&["lost-b"], Completeness::MayLackWrites, KEYS),
        (&["lost-c"], Completeness::MayLackWrites, 0),
    ];
    for (survivors, completeness, keys) in cases {
        let new = folder(&survivors.concat()).with_extension("new");
        let survivors: Vec<_> = survivors.iter().map(|name| folder(name)).collect();
        let report = recover(survivors.clone(), new.clone(), "found".into()).await.unwrap();
        assert!(report.processes.iter().all(|&found| found == completeness));
        assert_eq!(report.keys, u64::from(keys));
        assert!(recover(survivors, new.clone(), "found".into()).await.is_err());
        if keys > 0 {
            start_and_read(builder("found", &new)).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_refused_start_and_a_recovery_leave_a_damaged_folder_as_it_was() {
    let sound = stopped_node("kept").await;
    let log = newest_log(sound.path());
    let flip_in_log = |folder: &Path, key: u8| {
        edit(folder.join(&log), |bytes| {
            let at = bytes.windows(1000).rposition(|window| window == value(key)).unwrap();
            bytes[at + 500] ^= 1;
        });
    };
    type Damage<'a> = &'a dyn Fn(&Path);
    let damages: [(&str, Damage); 8] = [
        ("raft-log", &|it| edit(it.join(&log), |bytes| bytes[0] ^= 1)),
        ("raft-log", &|it| edit(it.join(&log), |bytes| bytes[17] ^= 1)),
        ("raft-log", &|it| edit(it.join(&log), |bytes| bytes.truncate(bytes.len() - 3000))),
        ("raft-log", &|it| flip_in_log(it, KEYS - 5)),
        ("raft-log", &|it| fs::remove_file(it.join(&log)).unwrap()),
        (".mark", &|it| edit(it.join("store.mark"), |bytes| bytes[0] ^= 1)),
        ("manifest", &|it| edit(it.join("store/manifest"), |bytes| bytes[0] ^= 1)),
        (".rows", &|it| rows_in(it).for_each(|rows| edit(rows, |bytes| bytes.reverse()))),
    ];
    for (case, (naming, damage)) in damages.into_iter().enumerate() {
        let (folder, target) = (copy_of(sound.path()), TempDir::new().unwrap());
        // A start that is not refused tidies each of these up.
        edit(folder.path().join(&log), |bytes| bytes.extend([0; 100]));
        fs::write(folder.path().join("store/9999.rows"), "unfinished").unwrap();
        fs::remove_file(folder.path().join("raft-log/LOCK")).unwrap();
        damage(folder.path());
        let before = contents(folder.path());
        assert_refused("kept", folder.path(), naming).await;
        assert!(contents(folder.path()) == before, "the start changed case {case}");

        let report = recover(vec![folder.path().into()], target.path().into(), "new".into()).await;
        assert!(!report.is_ok_and(|it| it.processes.contains(&Completeness::Whole)), "case {case}");
        assert!(contents(folder.path()) == before, "recover changed case {case}");
    }
}

#[tokio::test]
async fn a_mark_that_cannot_be_read_fails_a_recovery() {
    let (folder, target) = (stopped_node("unread").await, TempDir::new().unwrap());
    // A folder opens like a file, and then fails every read.
    fs::remove_file(folder.path().join("raft-log.mark")).unwrap();
    fs::create_dir(folder.path().join("raft-log.mark")).unwrap();
    let error = recover(vec![folder.path().into()], target.path().into(), "new".into()).await;
    let error = error.unwrap_err().to_string();
    assert!(error.starts_with("cannot read") && error.contains("raft-log.mark"), "{error}");
}

#[tokio::test]
async fn recover_neither_makes_nor_tidies_a_folder_that_is_no_members() {
    let root = TempDir::new().unwrap();
    fs::create_dir(root.path().join("unused")).unwrap();
    fs::write(root.path().join("unused/node.json.new"), "{").unwrap();
    let before = contents(root.path());
    for (from, words) in [("mis/typed", "No such file"), ("unused", "not the data folder")] {
        let refusal = recover(vec![root.path().join(from)], root.path().join("new"), "a".into());
        let refusal = refusal.await.unwrap_err().to_string();
        assert!(refusal.contains(from) && refusal.contains(words), "{refusal}");
        assert_eq!(contents(root.path()), before);
    }
}

#[tokio::test]
async fn recover_takes_another_copy_of_a_process_whose_best_is_damaged() {
    let root = TempDir::new().unwrap();
    let folder = |name: &str| root.path().join(name);
    let mut nodes: Vec<Node> = Vec::new();
    // Large values have files of their own, in which one can be damaged alone.
    let large = |key: u8| vec![key; MAX_SHARE_BYTES];
    for name in ["spare-a", "spare-b"] {
        let builder = builder(name, &folder(name)).partition(Partition::Sum).cookie(cookie());
        let builder = builder.listen("127.0.0.1:0").join(nodes.first().and_then(Node::address));
        nodes.push(builder.start().await.unwrap());
    }
    let ring = nodes[0].ring().timeout(Duration::from_secs(60));
    ring.wait(Some(2)).await.unwrap();
    for key in 1..=2 {
        ring.store([key], large(key)).await.unwrap();
    }
    let place_of = |name: &str, key: u8| {
        let mut files = fs::read_dir(folder(name).join("store")).unwrap().flatten();
        files.find_map(|file| {
            let bytes = fs::read(file.path()).ok()?;
            let at = bytes.chunks(1000).position(|chunk| chunk == value(key))?;
            Some((file.path(), at * 1000))
        })
    };
    let places = [("spare-a", 1), ("spare-b", 2)];
    eventually(async || places.iter().all(|&(name, key)| place_of(name, key).is_some())).await;
    for node in &nodes {
        node.stop().await.unwrap();
    }
    for (name, key) in places {
        let (file, at) = place_of(name, key).unwrap();
        edit(file, |bytes| bytes[at] ^= 1);
    }

    let mut doubted = BTreeSet::new();
    for names in [["spare-a", "spare-b"], ["spare-b", "spare-a"]] {
        let new = folder(&names.concat());
        let report = recover(names.map(folder).into(), new.clone(), "spare".into()).await.unwrap();
        let processes = report.processes.into_iter().enumerate();
        doubted.extend(processes.filter(|it| it.1 != Completeness::Whole));
        let node = builder("spare", &new).start().await.unwrap();
        for key in 1..=2 {
            assert!(node.ring().retrieve([key]).await.unwrap().unwrap() == large(key));
        }
        node.stop().await.unwrap();
    }
    // Copies of one age are tried in the order of the folders, so each damaged one had its turn,
    // unless it missed its leader's last entry as they stopped.
    let expected = [1, 2].map(|process| (process, Completeness::MayLackWrites));
    assert!(doubted.is_subset(&expected.into()) && !doubted.is_empty(), "{doubted:?}");
}
