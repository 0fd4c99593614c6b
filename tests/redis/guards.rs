//! Passwords and TLS, and what a client gets before them.

use std::process::Command;
use std::sync::Arc;

use ringkv::{Password, Tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::client::{Client, Value};
use crate::with_ports;

fn guarded(name: &str) -> ringkv::NodeBuilder {
    with_ports(name).m(1).redis_password(Password::new("sesame").unwrap())
}

#[tokio::test]
async fn nothing_runs_before_the_password() {
    let node = guarded("guarded").start().await.unwrap();
    for mut client in [Client::plain(&node).await, Client::cluster(&node).await] {
        let script = "
            SET k stolen => -NOAUTH Authentication required.
            MULTI => -NOAUTH...
            CLUSTER SLOTS => -NOAUTH...
            HELLO 3 => -NOAUTH...
            AUTH sesam => -WRONGPASS...
            AUTH other sesame => -WRONGPASS...
            HELLO 3 AUTH default sesamee => -WRONGPASS...
            GET k => -NOAUTH...
            AUTH sesame => +OK
            GET k => $-1
            AUTH wrong => -WRONGPASS...
            PING => +PONG
            RESET => +RESET
            PING => -NOAUTH...
            HELLO 3 AUTH default sesame => [server...
            GET k => _";
        client.expect(script).await;
    }
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_stranger_gets_few_tries_and_little_room() {
    let node = guarded("stingy").start().await.unwrap();
    let mut guesser = Client::plain(&node).await;
    guesser.write(format!("{}AUTH sesame\r\n", "AUTH guess\r\n".repeat(100))).await;
    for _ in 0..32 {
        assert!(guesser.read().await.to_string().starts_with("-WRONGPASS"));
    }
    assert_eq!(guesser.read().await, Value::Closed);

    let mut hoarder = Client::plain(&node).await;
    hoarder.write(format!("*2\r\n$4\r\nAUTH\r\n$8000000\r\n{}", "x".repeat(100_000))).await;
    assert!(hoarder.read().await.to_string().starts_with("-NOAUTH"));
    assert_eq!(hoarder.read().await, Value::Closed);

    let large = format!("AUTH sesame => +OK\nSET k {} => +OK", "x".repeat(100_000));
    Client::plain(&node).await.expect(&large).await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn no_line_of_an_http_request_runs() {
    let node = with_ports("browsed").m(0).start().await.unwrap();
    node.ring().store("/", "private").await.unwrap();
    for method in ["GET", "POST", "PUT", "DEL", "SET", "MGET"] {
        let mut browser = Client::plain(&node).await;
        browser.write(format!("{method} / HTTP/1.1\r\nAccept: */*\r\n\r\nSET k v\r\n")).await;
        assert!(browser.read().await.to_string().ends_with("not one for HTTP"), "{method}");
        assert_eq!(browser.read().await, Value::Closed);
    }
    Client::plain(&node).await.expect("KEYS * => [/]\nGET / => private").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_tls_port_serves_those_who_speak_it() {
    let folder = tempfile::tempdir().unwrap();
    let made = Command::new(env!("CARGO_BIN_EXE_ringkv")).arg("certs").arg(folder.path()).output();
    assert!(made.unwrap().status.success());
    let tls = Tls::from_folder(folder.path()).unwrap();
    let node = guarded("encrypted").tls(tls).redis_tls().start().await.unwrap();
    let connect = async || TcpStream::connect(node.redis_address().unwrap()).await.unwrap();

    let (_silent, mut plain, mut replies) = (connect().await, connect().await, Vec::new());
    plain.write_all(b"AUTH sesame\r\nSET plain 1\r\n").await.unwrap();
    let _ = plain.read_to_end(&mut replies).await;
    assert!(!replies.starts_with(b"+OK"));

    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.path().join("ca.pem")).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let (connector, host) = (TlsConnector::from(Arc::new(config)), "127.0.0.1".try_into().unwrap());
    let mut client = connector.connect(host, connect().await).await.unwrap();
    // The reply is more than the socket takes at once, and no further command pushes its end out.
    let commands = b"AUTH sesame\r\nEXISTS plain\r\nSETRANGE k 7999999 x\r\nGET k\r\n";
    client.write_all(commands).await.unwrap();
    client.flush().await.unwrap();
    let start = b"+OK\r\n:0\r\n:8000000\r\n$8000000\r\n";
    let mut replies = vec![0; start.len() + 8_000_002];
    let read = tokio::time::timeout(crate::PATIENCE, client.read_exact(&mut replies)).await;
    read.unwrap().unwrap();
    assert!(replies.starts_with(start) && replies.ends_with(b"x\r\n"));
    node.stop().await.unwrap();
}
