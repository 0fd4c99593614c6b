//! Folders that were damaged while their node was stopped.

use std::fs;
use std::path::{Path, PathBuf};

use ringkv::{Error, Node, NodeBuilder};
use ringkv_actors::recover;
use ringkv_protocol::base::limits::{MAX_SHARE_BYTES, MAX_VALUE_BYTES};
use ringkv_protocol::format::DATA_VERSION;
use ringkv_protocol::recovery::Completeness;
use tempfile::TempDir;

use super::cookie;

const KEYS: u8 = 60;
const SUBFOLDERS: [&str; 2] = ["raft-log", "store"];

fn value(key: u8) -> Vec<u8> {
    vec![key; 1000]
}

fn builder(name: &str, folder: &Path) -> NodeBuilder {
    Node::builder(name).data(folder).m(2)
}

/// A stopped node with keys in its store, and more that are only in its log.
async fn stopped_node(name: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let node = builder(name, folder.path()).start().await.unwrap();
    for key in 0..KEYS {
        node.ring().store([key], value(key)).await.unwrap();
        if key == KEYS / 2 {
            // More than a replica would replay, which makes it write a checkpoint. The values are
            // only compared, so they do not make the file large.
            let large = vec![0; MAX_VALUE_BYTES];
            for _ in 0..(2 * MAX_SHARE_BYTES).div_ceil(MAX_VALUE_BYTES) {
                assert!(
                    !node.ring().compare_and_swap([3], Some(&large), None).await.unwrap().swapped
                );
            }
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
    // Twice, because opening a damaged log cuts it short, which must not make it look sound.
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
    start_and_read(builder("data", folder.path())).await.unwrap();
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
