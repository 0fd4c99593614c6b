//! What every released format stored still opens, whole. `tests/fixtures/make` stored it.

use std::fs;
use std::path::{Path, PathBuf};

use ringkv_protocol::format::{DATA_VERSION, Version};
use serde_json::{Value, json};

use crate::common::{Cluster, contents};

fn releases() -> Vec<PathBuf> {
    let fixtures = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let paths = fixtures.unwrap().map(|entry| entry.unwrap().path());
    let found: Vec<_> = paths.filter(|it| it.is_dir()).collect();
    assert!(!found.is_empty());
    found
}

fn assert_holds_what_was_stored(ring: &Cluster) {
    assert_eq!(ring.run("num-keys").text(), "45");
    let mut numbered: Vec<_> = (1..=40).map(|it| format!("key:{it}\tvalue:{it}")).collect();
    numbered.sort();
    assert_eq!(ring.run("range --prefix key:").text(), numbered.join("\n"));
    for (key, value) in [("''", "empty key"), ("apple", "green"), ("late", "in the log")] {
        assert_eq!(ring.run(&format!("retrieve {key}")).text(), value);
    }
    assert_eq!(ring.run("retrieve bytes --json").json()["value_base64"], json!("AP8K"));
    assert_eq!(ring.run("retrieve deleted").text(), "no_value");
    ring.run("snapshot now.jsonl").text();
    let snapshot = fs::read_to_string(ring.path("now.jsonl")).unwrap();
    assert!(
        snapshot.contains(r#"{"key":"lasting","value":"until 2200","expires_at":7258118400000,"#)
    );
    assert_eq!(ring.run("store apple red").text(), "green");
}

#[test]
fn the_data_folders_of_every_release_open() {
    for release in releases() {
        for partition in ["hash", "ordered"] {
            let mut ring = Cluster::new();
            let archive = release.join(format!("{partition}.tar.gz"));
            assert!(ring.program("tar").arg("-xzf").arg(archive).status().unwrap().success());
            // As a kill leaves it, in the middle of saving the new format.
            fs::write(ring.path("a/node.json.new"), r#"{"form"#).unwrap();
            if ring.path("a/data.redb").exists() {
                fs::create_dir(ring.path("a/store")).unwrap();
                fs::write(ring.path("a/store/2.rows"), "half converted").unwrap();
            }
            ring.start("a", "--data a");
            ring.settle();
            let identity: Value =
                serde_json::from_slice(&fs::read(ring.path("a/node.json")).unwrap()).unwrap();
            assert_eq!(identity["format"], DATA_VERSION);
            assert!(!ring.path("a/data.redb").exists() && !ring.path("a/data.mark").exists());
            assert_eq!(ring.run("status --json").json()["version"], Version::NEWEST.0);
            assert!(
                ring.run("status --json").json()["nodes"][0]["bytes_on_disk"].as_u64() > Some(1000)
            );
            assert_holds_what_was_stored(&ring);
            ring.start("b", "");
            ring.leave("a");
            assert_eq!(ring.run("num-keys").text(), "45");
        }
    }
}

#[test]
fn a_command_that_is_refused_leaves_a_folder_to_the_older_program() {
    let mut ring = Cluster::new();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/hash.tar.gz");
    for place in ["target", "source"] {
        fs::create_dir(ring.path(place)).unwrap();
        let unpacked = ring.program("tar").arg("-xzf").arg(&archive).args(["-C", place]).status();
        assert!(unpacked.unwrap().success());
    }
    let identities = |ring: &Cluster| {
        ["target", "source"].map(|it| fs::read(ring.path(it).join("a/node.json")).unwrap())
    };
    let before = identities(&ring);
    ring.launch("a", "--data target/a --m 5 --log warn");
    ring.await_exit("a").assert_error(1, "--m");
    ring.run("recover --from source/a --name a --data target/a")
        .assert_error(1, "holds a node's data");
    ring.run("recover --from source/a --name a --data new").text();
    assert_eq!(identities(&ring), before);
    assert_eq!(fs::read_dir(ring.path("new")).unwrap().count(), 5, "a conversion was left there");
    ring.start("a", "--data new");
    assert_holds_what_was_stored(&ring);
}

#[test]
fn a_damaged_folder_of_the_first_format_is_not_converted() {
    let mut ring = Cluster::new();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/hash.tar.gz");
    assert!(ring.program("tar").arg("-xzf").arg(archive).status().unwrap().success());
    let mut data = fs::read(ring.path("a/data.redb")).unwrap();
    let places: Vec<_> =
        (0..data.len()).filter(|&at| data[at..].starts_with(b"value:17")).collect();
    places.into_iter().for_each(|at| data[at] ^= 1);
    fs::write(ring.path("a/data.redb"), data).unwrap();
    ring.launch("a", "--data a --log warn");
    ring.await_exit("a").assert_error(1, "data.redb");
    assert!(fs::read_to_string(ring.path("a/node.json")).unwrap().contains(r#""format": 1"#));
}

#[test]
fn recover_leaves_the_folders_of_every_release_as_they_were() {
    for release in releases() {
        let ring = Cluster::new();
        let archive = release.join("hash.tar.gz");
        assert!(ring.program("tar").arg("-xzf").arg(archive).status().unwrap().success());
        let chmod = |mode| ring.program("chmod").args(["-R", mode, "a"]).status().unwrap();
        let before = contents(&ring.path("a"));
        assert!(chmod("a-w").success());
        let report = ring.run("recover --from a --name a --data new --json");
        assert!(chmod("u+w").success());
        assert_eq!(report.json()["count"], 45);
        assert!(contents(&ring.path("a")) == before, "{release:?}");
    }
}

#[test]
fn a_refused_folder_of_the_first_format_is_left_as_it_was() {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/hash.tar.gz");
    let log = "raft-log/0000000000000001.raftlog";
    // The value is in an entry of the log, which is read only after the conversion.
    for (file, place, is_half_converted) in [
        (log, "", true),
        (log, "in the log", false),
        ("data.redb", "value:17", true),
        ("data.mark", "", true),
    ] {
        let mut ring = Cluster::new();
        assert!(ring.program("tar").arg("-xzf").arg(&archive).status().unwrap().success());
        let (folder, mut bytes) = (ring.path("a"), fs::read(ring.path("a").join(file)).unwrap());
        let places = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(place.as_bytes()));
        places.collect::<Vec<_>>().into_iter().for_each(|at| bytes[at] ^= 1);
        fs::write(folder.join(file), bytes).unwrap();
        if is_half_converted {
            fs::create_dir(folder.join("store")).unwrap();
        }
        let before = contents(&folder);
        ring.launch("a", "--data a --log warn");
        ring.await_exit("a").assert_error(1, "--join");
        assert!(contents(&folder) == before, "{file} at {place:?}");
    }
}

#[test]
fn the_snapshot_of_every_release_is_restored() {
    for release in releases() {
        let ring = Cluster::of(&["a"], "--m 2");
        fs::copy(release.join("snapshot.jsonl"), ring.path("old.jsonl")).unwrap();
        ring.run("restore old.jsonl").text();
        assert_holds_what_was_stored(&ring);
    }
}

#[test]
fn collections_open_and_are_recovered_and_restored_as_they_were_stored() {
    let with_collections =
        releases().into_iter().filter(|it| it.join("collections.jsonl").exists());
    let with_collections: Vec<_> = with_collections.collect();
    assert!(!with_collections.is_empty());
    for (release, way) in itertools::iproduct!(with_collections, ["open", "recover", "restore"]) {
        let (mut ring, saved) = (Cluster::new(), release.join("collections.jsonl"));
        let archive = release.join("collections.tar.gz");
        assert!(ring.program("tar").arg("-xzf").arg(archive).status().unwrap().success());
        if way == "recover" {
            ring.run("recover --from a --name a --data new").text();
        }
        ring.start("a", if way == "open" { "--data a" } else { "--data new" });
        if way == "restore" {
            fs::copy(&saved, ring.path("old.jsonl")).unwrap();
            ring.run("restore old.jsonl").text();
        }
        ring.run("snapshot now.jsonl").text();
        let now = fs::read_to_string(ring.path("now.jsonl")).unwrap();
        assert_eq!(now, fs::read_to_string(saved).unwrap(), "{way}");
        assert_eq!(ring.run("range --prefix large:l").text(), "large:list\t\tlist\t199");
        let listed = json!({"key": "small:zset", "value": "", "type": "zset", "length": 2});
        assert_eq!(ring.run("range --prefix small:z --json").json(), listed);
        for verb in ["retrieve large:set", "store large:set v", "cas large:set v"] {
            ring.run(verb).assert_error(1, "wrong type");
        }
        assert_eq!(ring.run("delete large:set").text(), "");
        assert_eq!(ring.run("num-keys").text(), "9");
    }
}
