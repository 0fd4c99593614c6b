//! Certificates that end, are renewed, or have another name.

use std::fs;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use crate::common::{Cluster, Process, eventually};
use crate::http::{ask, metric};

fn in_days(days: i64) -> SystemTime {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    SystemTime::UNIX_EPOCH + Duration::from_secs(now.saturating_add_signed(days * 24 * 3600))
}

fn valid_until(names: &[&str], end: SystemTime) -> CertificateParams {
    let mut params =
        CertificateParams::new(names.iter().map(|&it| it.into()).collect::<Vec<_>>()).unwrap();
    (params.not_before, params.not_after) = (in_days(-100).into(), end.into());
    params
}

/// One that `ringkv certs` takes for its own, in the folder `tls`.
fn authority(ring: &Cluster, end: SystemTime) -> Issuer<'static, KeyPair> {
    let (mut params, key) = (valid_until(&[], end), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, "ringkv authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    fs::create_dir_all(ring.path("tls")).unwrap();
    fs::write(ring.path("tls/ca.pem"), params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(ring.path("tls/ca-key.pem"), key.serialize_pem()).unwrap();
    Issuer::new(params, key)
}

fn issue(ring: &Cluster, by: &Issuer<'_, KeyPair>, folder: &str, name: &str, end: SystemTime) {
    let (key, folder) = (KeyPair::generate().unwrap(), ring.path(folder));
    let signed = valid_until(&[name], end).signed_by(&key, by).unwrap();
    fs::create_dir_all(&folder).unwrap();
    fs::copy(ring.path("tls/ca.pem"), folder.join("ca.pem")).unwrap();
    fs::write(folder.join("cert.pem"), signed.pem()).unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
}

#[test]
fn an_end_is_told_everywhere_and_new_files_need_no_restart() {
    let (mut ring, ends) = (Cluster::new(), [in_days(400), in_days(-1), in_days(10)]);
    let [_, past, soon] = ends.map(humantime::format_rfc3339_seconds);
    let by = authority(&ring, ends[0]);
    issue(&ring, &by, "node", "ringkv", ends[1]);
    issue(&ring, &by, "client", "ringkv", ends[0]);
    ring.start("a", "--m 0 --tls node --http 127.0.0.1:0");
    let http = ring.process("a").word_after("HTTP at ");
    let exported = |file| {
        let seconds =
            metric(&http, &format!("certificate_expiry_timestamp_seconds{{file=\"{file}\"}}"));
        SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds)
    };
    ring.process("a").wait_for_log(&format!("cert.pem expired at {past}"));
    assert_eq!(ask(&http, "GET /readyz"), (503, format!("its certificate expired at {past}\n")));
    assert_eq!([exported("ca.pem"), exported("cert.pem")], ends[..2]);
    ring.run("num-keys --tls client").assert_error(1, &format!("expired at {past}; renew"));

    issue(&ring, &by, "node", "ringkv", ends[2]);
    ring.process("a").wait_for_log(&format!("cert.pem expires at {soon}"));
    assert_eq!((ask(&http, "GET /readyz").0, exported("cert.pem")), (200, ends[2]));
    assert_eq!(ring.run("num-keys --tls client").text(), "0");

    for (name, end, words) in
        [("other", ends[0], "not valid for name"), ("ringkv", ends[1], "expired: ")]
    {
        let logged = ring.process("a").stderr().len();
        issue(&ring, &by, "node", name, end);
        let is_refusal = |line: &str| line.contains("keeping the old") && line.contains(words);
        eventually(words, || {
            ring.process("a").stderr()[logged..].lines().any(is_refusal).then_some(())
        });
        assert_eq!(ring.run("num-keys --tls client").text(), "0");
    }
    fs::write(ring.path("node/key.pem"), "half a file").unwrap();
    ring.process("a").wait_for_log("key.pem: it is no private key");
    assert_eq!(ring.run("num-keys --tls client").text(), "0");
}

#[test]
fn a_client_needs_the_rings_name_and_a_certificate_that_holds() {
    let mut ring = Cluster::new();
    let by = authority(&ring, in_days(400));
    issue(&ring, &by, "node", "ringkv", in_days(300));
    issue(&ring, &by, "other", "printer.example.com", in_days(300));
    issue(&ring, &by, "old", "ringkv", in_days(-1));
    ring.start("a", "--m 0 --tls node");
    ring.run("store k v --tls other").assert_error(1, "valid for the name ringkv");
    ring.run("store k v --tls old").assert_error(1, "which has expired");
    assert_eq!(ring.run("num-keys --tls node").text(), "0");
    assert!(!ring.process("a").stderr().contains("WARN"));
    ring.kill("a");
    ring.start("a", "--tls other");
    ring.process("a").wait_for_log("peers would refuse cert.pem");
}

#[test]
fn a_renewal_ends_with_its_authority() {
    let (mut ring, end) = (Cluster::new(), in_days(20));
    assert!(ring.run("certs fresh").text().contains("valid for 3650 days"));
    authority(&ring, end);
    let (said, end) = (ring.run("certs tls").text(), humantime::format_rfc3339_seconds(end));
    assert!(
        said.contains("valid for 20 days") && said.contains(&format!("ends at {end}")),
        "{said}"
    );
    ring.start("a", "--m 0 --tls tls");
    ring.process("a").wait_for_log(&format!("ca.pem expires at {end}; move to a new authority"));
    ring.process("a").wait_for_log(&format!("cert.pem expires at {end}; move to a new authority"));

    authority(&ring, in_days(-1));
    ring.run("certs tls").assert_error(1, "its authority expired at");
}

#[test]
fn the_authority_is_changed_under_a_running_ring_and_its_controller() {
    let mut ring = Cluster::new();
    ["ours", "new"].into_iter().for_each(|name| drop(ring.run(&format!("certs {name}")).text()));
    ring.start("a", "--m 0 --tls ours");
    let address = ring.address("a");
    let mut shell = Process::spawn(&mut ring.command("shell --tls ours"));
    shell.write_line("store k v");
    shell.word_after("no_val");
    for file in ["ca.pem", "cert.pem", "key.pem"] {
        fs::copy(ring.path("new").join(file), ring.path("ours").join(file)).unwrap();
    }
    eventually("the node has them", || {
        (ring.run("num-keys --tls new").code == Some(0)).then_some(())
    });
    ring.kill("a");
    ring.start("a", &format!("--tls new --listen {address}"));
    eventually("the shell has them too", || {
        shell.write_line("retrieve k");
        shell.stdout().contains("\nv\n").then_some(())
    });
}
