//! Five calls of etcd's gRPC API, straight over HTTP/2.

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use tokio::net::TcpStream;

use crate::machine::address;

const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_HEADER_BYTES: usize = 5;

/// Its clones share one socket.
#[derive(Clone)]
pub struct Connection(SendRequest<Bytes>);

impl Connection {
    pub async fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(address(port)).await?;
        stream.set_nodelay(true)?;
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let (sender, driver) = builder.handshake(stream).await?;
        tokio::spawn(driver);
        Ok(Self(sender))
    }

    pub async fn put(&self, key: &str, value: &[u8]) -> Result<()> {
        self.call("http://127.0.0.1/etcdserverpb.KV/Put", &put_request(key, value)).await.map(drop)
    }

    /// In one transaction.
    pub async fn put_all(&self, records: impl Iterator<Item = (String, Vec<u8>)>) -> Result<()> {
        let mut request = Vec::new();
        for (key, value) in records {
            let mut operation = Vec::new();
            put_bytes(&mut operation, 2, &put_request(&key, &value));
            put_bytes(&mut request, 2, &operation);
        }
        self.call("http://127.0.0.1/etcdserverpb.KV/Txn", &request).await.map(drop)
    }

    /// Stores the values if their keys still have these revisions, and gives `None`. Otherwise it
    /// gives each key's value and revision, which spares a retry its read.
    pub async fn swap_all(
        &self,
        writes: &[(&str, &[u8], u64)],
    ) -> Result<Option<Vec<(Bytes, u64)>>> {
        const MOD_REVISION: u64 = 2;
        let mut request = Vec::new();
        for &(key, value, revision) in writes {
            let (mut compare, mut put) = (Vec::new(), Vec::new());
            put_number(&mut compare, 2, MOD_REVISION);
            put_bytes(&mut compare, 3, key.as_bytes());
            put_number(&mut compare, 6, revision);
            put_bytes(&mut put, 2, &put_request(key, value));
            put_bytes(&mut request, 1, &compare);
            put_bytes(&mut request, 2, &put);
            put_bytes(&mut request, 3, &range_operation(key));
        }
        let response = self.call("http://127.0.0.1/etcdserverpb.KV/Txn", &request).await?;
        let has_succeeded = !fields(response.clone(), 2)?.is_empty();
        (!has_succeeded).then(|| found_in(response)).transpose()
    }

    /// Each key's value and revision, in one transaction.
    pub async fn get_all(&self, keys: &[String]) -> Result<Vec<(Bytes, u64)>> {
        let mut request = Vec::new();
        keys.iter().for_each(|key| put_bytes(&mut request, 2, &range_operation(key)));
        found_in(self.call("http://127.0.0.1/etcdserverpb.KV/Txn", &request).await?)
    }

    /// The value of one key, or those up to an end and a limit. etcd's default is linearizable.
    pub async fn range(&self, key: &str, span: Option<(&str, u64)>) -> Result<Vec<Bytes>> {
        let mut request = Vec::new();
        put_bytes(&mut request, 1, key.as_bytes());
        if let Some((end, limit)) = span {
            put_bytes(&mut request, 2, end.as_bytes());
            put_number(&mut request, 3, limit);
        }
        let response = self.call("http://127.0.0.1/etcdserverpb.KV/Range", &request).await?;
        fields(response, 2)?.into_iter().map(|pair| field(pair, 5)).collect()
    }

    pub async fn is_leader(&self) -> Result<bool> {
        let status = self.call("http://127.0.0.1/etcdserverpb.Maintenance/Status", &[]).await?;
        let (header, leader) = (field(status.clone(), 1)?, field(status, 4)?);
        Ok(field(header, 2)? == leader)
    }

    /// One stream for all the keys, each with whether it is a prefix. It returns when they are watched.
    pub async fn watch(&self, keys: &[(String, bool)]) -> Result<Watches> {
        let (response, mut requests) =
            self.begin("http://127.0.0.1/etcdserverpb.Watch/Watch").await?;
        for (key, is_prefix) in keys {
            let (mut create, mut request) = (Vec::new(), Vec::new());
            put_bytes(&mut create, 1, key.as_bytes());
            if *is_prefix {
                put_bytes(&mut create, 2, &[key.as_bytes(), &[u8::MAX]].concat());
            }
            put_bytes(&mut request, 1, &create);
            requests.send_data(framed(&request), false)?;
        }
        let mut watches = Watches {
            responses: response.await?.into_body(),
            unread: BytesMut::new(),
            _requests: requests,
        };
        for _ in keys {
            field(watches.next_response().await?, 3).context("a watch was not created")?;
        }
        Ok(watches)
    }

    async fn begin(&self, uri: &'static str) -> Result<(ResponseFuture, SendStream<Bytes>)> {
        let request = http::Request::post(http::Uri::from_static(uri))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .body(())?;
        Ok(self.0.clone().ready().await?.send_request(request, false)?)
    }

    async fn call(&self, uri: &'static str, message: &[u8]) -> Result<Bytes> {
        let (response, mut stream) = self.begin(uri).await?;
        stream.send_data(framed(message), true)?;
        let (head, mut body) = response.await?.into_parts();
        let mut reply = Vec::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
        }
        let trailers = body.trailers().await?.unwrap_or(head.headers);
        let succeeded = trailers.get("grpc-status").is_some_and(|status| status == "0");
        ensure!(succeeded && reply.len() >= FRAME_HEADER_BYTES, "etcd answered {trailers:?}");
        Ok(Bytes::from(reply).slice(FRAME_HEADER_BYTES..))
    }
}

pub struct Watches {
    responses: RecvStream,
    unread: BytesMut,
    _requests: SendStream<Bytes>,
}

impl Watches {
    /// Those of the next events.
    pub async fn next_values(&mut self) -> Result<Vec<Bytes>> {
        let events = fields(self.next_response().await?, 11)?;
        events.into_iter().map(|event| field(field(event, 2)?, 5)).collect()
    }

    async fn next_response(&mut self) -> Result<Bytes> {
        loop {
            let length = self.unread.get(1..FRAME_HEADER_BYTES).map(|mut it| it.get_u32() as usize);
            if let Some(length) = length.filter(|it| FRAME_HEADER_BYTES + it <= self.unread.len()) {
                self.unread.advance(FRAME_HEADER_BYTES);
                return Ok(self.unread.split_to(length).freeze());
            }
            let chunk = self.responses.data().await.context("etcd ended the watches")??;
            self.responses.flow_control().release_capacity(chunk.len())?;
            self.unread.extend_from_slice(&chunk);
        }
    }
}

fn framed(message: &[u8]) -> Bytes {
    let mut frame = Vec::with_capacity(FRAME_HEADER_BYTES + message.len());
    frame.put_u8(0);
    frame.put_u32(message.len() as u32);
    frame.put_slice(message);
    frame.into()
}

fn put_request(key: &str, value: &[u8]) -> Vec<u8> {
    let mut request = Vec::new();
    put_bytes(&mut request, 1, key.as_bytes());
    put_bytes(&mut request, 2, value);
    request
}

fn range_operation(key: &str) -> Vec<u8> {
    let (mut range, mut operation) = (Vec::new(), Vec::new());
    put_bytes(&mut range, 1, key.as_bytes());
    put_bytes(&mut operation, 1, &range);
    operation
}

fn found_in(transaction: Bytes) -> Result<Vec<(Bytes, u64)>> {
    let found = |response| {
        let pair = field(field(response, 1)?, 2)?;
        Ok((field(pair.clone(), 5)?, take_varint(&mut field(pair, 3)?)?))
    };
    fields(transaction, 3)?.into_iter().map(found).collect()
}

fn put_number(message: &mut Vec<u8>, number: u64, value: u64) {
    put_varint(message, number << 3);
    put_varint(message, value);
}

fn put_varint(message: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        message.push(number as u8 | 0x80);
        number >>= 7;
    }
    message.push(number as u8);
}

fn put_bytes(message: &mut Vec<u8>, number: u64, bytes: &[u8]) {
    put_varint(message, (number << 3) | 2);
    put_varint(message, bytes.len() as u64);
    message.extend_from_slice(bytes);
}

fn take_varint(message: &mut Bytes) -> Result<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = message.try_get_u8()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    bail!("etcd sent an endless number")
}

/// Every occurrence of a protobuf field. A number is given as it was encoded.
fn fields(mut message: Bytes, number: u64) -> Result<Vec<Bytes>> {
    let mut found = Vec::new();
    while !message.is_empty() {
        let tag = take_varint(&mut message)?;
        let length = match tag & 7 {
            0 => 1 + message.iter().take_while(|&&byte| byte >= 0x80).count(),
            2 => take_varint(&mut message)? as usize,
            kind => bail!("etcd sent a field of the unexpected type {kind}"),
        };
        ensure!(length <= message.len(), "etcd sent a cut-off message");
        if tag >> 3 == number {
            found.push(message.slice(..length));
        }
        message.advance(length);
    }
    Ok(found)
}

fn field(message: Bytes, number: u64) -> Result<Bytes> {
    fields(message, number)?.pop().with_context(|| format!("etcd left out field {number}"))
}
