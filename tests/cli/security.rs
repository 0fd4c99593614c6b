//! Certificates, cookies, passwords, and what stays private.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::common::{COOKIE, Cluster, Process};

const PASSWORD: &str = "open sesame";

fn with_certificates() -> Cluster {
    let ring = Cluster::new();
    ring.run("certs ours").text();
    ring.run("certs theirs").text();
    ring
}

#[test]
fn only_the_rings_own_certificates_and_cookie_get_in() {
    let mut ring = with_certificates();
    ring.start("a", "--m 2 --tls ours");
    ring.start("b", "--tls ours");
    ring.run("store k v --tls ours").text();
    // It trusts our authority, so only the node can refuse it.
    fs::create_dir(ring.path("mixed")).unwrap();
    for file in ["ours/ca.pem", "theirs/cert.pem", "theirs/key.pem"] {
        let name = Path::new(file).file_name().unwrap();
        fs::copy(ring.path(file), ring.path("mixed").join(name)).unwrap();
    }
    fs::write(ring.path("other-cookie"), "another secret").unwrap();
    for (flags, words) in [
        ("", "it needs TLS"),
        ("--tls theirs", "its certificate is not trusted"),
        ("--tls mixed", "it refuses this certificate"),
        ("--tls ours --cookie-file other-cookie", "another cookie"),
        ("--tls nowhere", "nowhere/ca.pem"),
    ] {
        ring.run(&format!("store k stolen {flags}")).assert_error(1, words);
        Process::spawn(&mut ring.node_command("c", flags)).finish().assert_error(1, words);
    }
    assert_eq!(ring.run("retrieve k --tls ours").text(), "v");
    assert_eq!(ring.run("node-list --tls ours").text(), "a b");
}

#[test]
fn a_ring_without_tls_is_not_taken_for_one_with_it() {
    let mut ring = with_certificates();
    ring.start("a", "--m 0");
    ring.run("store k v --tls ours").assert_error(1, "it does not speak TLS");
}

#[test]
fn a_renewed_certificate_works_with_the_old_one() {
    let mut ring = with_certificates();
    ring.start("a", "--m 0 --tls ours");
    let old = fs::read(ring.path("ours/cert.pem")).unwrap();
    ring.run("certs ours --host kv1.example.com,192.0.2.1").text();
    assert_ne!(fs::read(ring.path("ours/cert.pem")).unwrap(), old);
    assert_eq!(ring.run("num-keys --tls ours").text(), "0");

    fs::copy(ring.path("theirs/ca-key.pem"), ring.path("ours/ca-key.pem")).unwrap();
    ring.run("certs ours").assert_error(1, "another authority's");
    assert_eq!(ring.run("num-keys --tls ours").text(), "0");
    fs::remove_file(ring.path("ours/ca-key.pem")).unwrap();
    ring.run("certs ours").assert_error(1, "ca-key.pem");
    fs::copy(ring.path("theirs/key.pem"), ring.path("ours/key.pem")).unwrap();
    ring.run("num-keys --tls ours").assert_error(1, "cannot use the certificates in ours");
}

/// Each is refused after its port is bound, and before anything is accepted on it.
#[test]
fn a_port_that_other_machines_could_reach_needs_protection() {
    let ring = with_certificates();
    for (flags, words) in [
        ("--listen 0.0.0.0:0 --advertise 127.0.0.1:1", "needs TLS"),
        ("--redis 0.0.0.0:0", "needs a password"),
        ("--redis-cluster 0.0.0.0:0 --tls ours --redis-tls", "needs a password"),
        ("--redis 127.0.0.1:0 --redis-tls", "give --tls too"),
    ] {
        Process::spawn(&mut ring.node_command("a", flags)).finish().assert_error(2, words);
    }
    assert!(!ring.path("ringkv-data").exists());
}

#[test]
fn silent_connections_keep_nobody_out() {
    let ring = Cluster::of(&["a"], "--m 0");
    let silent: Vec<_> = (0..200).map(|_| TcpStream::connect(ring.address("a")).unwrap()).collect();
    assert_eq!(ring.run("num-keys").text(), "0");
    for mut stream in silent {
        let mut told = Vec::new();
        stream.read_to_end(&mut told).unwrap();
        assert!(told.len() <= 26, "only the version and a nonce: {told:?}");
    }
}

fn assert_private(path: &Path) {
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
}

#[test]
fn secrets_stay_out_of_logs_and_files_stay_private() {
    let mut ring = with_certificates();
    fs::write(ring.path("password"), format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    let flags = "--m 1 --log trace --log-format json --redis 127.0.0.1:0";
    ring.start("a", &format!("{flags} --redis-password-file password"));
    let mut client = TcpStream::connect(ring.process("a").word_after("Redis at ")).unwrap();
    write!(client, "AUTH 'a wrong guess'\r\nAUTH '{PASSWORD}'\r\nSET k v\r\nQUIT\r\n").unwrap();
    let mut replies = String::new();
    client.read_to_string(&mut replies).unwrap();
    assert!(replies.starts_with("-WRONGPASS") && replies.ends_with("+OK\r\n+OK\r\n+OK\r\n"));
    assert_eq!(ring.run("snapshot backup.jsonl").text(), "1");

    let log = ring.process("a").stderr();
    assert!(![PASSWORD, COOKIE, "a wrong guess"].iter().any(|it| log.contains(it)), "{log}");
    let (whole_lines, _) = log.rsplit_once('\n').unwrap();
    for line in whole_lines.lines() {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(["timestamp", "level", "message"].iter().all(|it| event[it].is_string()), "{line}");
    }
    assert_private(&ring.path("backup.jsonl"));
    for folder in ["ringkv-data/a", "ours"].map(|name| ring.path(name)) {
        assert_private(&folder);
        fs::read_dir(folder).unwrap().for_each(|entry| assert_private(&entry.unwrap().path()));
    }
}

#[test]
fn only_the_default_cookie_file_is_made() {
    let ring = Cluster::new();
    for words in ["node --name a --listen 127.0.0.1:0", "num-keys", "up"] {
        let mut by_flag = ring.command(&format!("{words} --cookie-file secrets/cokie"));
        let mut by_variable = ring.command(words);
        by_variable.env_remove("RINGKV_COOKIE").env("RINGKV_COOKIE_FILE", "secrets/cokie");
        for command in [&mut by_flag, &mut by_variable] {
            Process::spawn(command).finish().assert_error(1, "cookie file secrets/cokie");
        }
    }
    assert!(!ring.path("secrets").exists());
    Process::spawn(ring.command("num-keys").env_remove("RINGKV_COOKIE")).finish();
    assert_private(&ring.path(".ringkv/cookie"));
}
