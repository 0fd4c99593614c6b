//! One client's stream: what to read, when to write, and how to end.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use ringkv_actors::Stay;
use ringkv_protocol::base::limits::{
    REDIS_BACKLOG_BYTES, REDIS_BATCH_BYTES, REDIS_CLOSING_LINGER, REDIS_GATHER_REPLIES,
    REDIS_LINGER, REDIS_LOGIN_BYTES, REDIS_LOGIN_PATIENCE, REDIS_READ_BYTES, REDIS_READER_PATIENCE,
    REDIS_WRITE_BYTES,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::commands::Waiting;
use super::pipeline::Pipeline;
use super::reply::Reply;
use super::request::Parser;
use super::session::{Plan, Session};

struct Connection {
    session: Session,
    parser: Parser,
    input: BytesMut,
    arguments: Vec<Bytes>,
    /// The command in `arguments`, while it waits for those before it.
    waiting: Option<Waiting>,
    pipeline: Pipeline,
    output: BytesMut,
}

pub(super) async fn serve(
    session: Session,
    mut reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
    mut stay: Option<Stay>,
    closing: watch::Receiver<bool>,
) {
    let connection = Connection {
        pipeline: Pipeline::new(session.server.clone()),
        session,
        parser: Parser::default(),
        input: BytesMut::new(),
        arguments: Vec::new(),
        waiting: None,
        output: BytesMut::new(),
    };
    let Ok(linger) = connection.run(&mut reader, &mut writer, &mut stay, closing).await else {
        return;
    };
    // Closing a socket with unread input resets it, which can cost the client its last replies.
    let part = async {
        writer.shutdown().await?;
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    tokio::select! { _ = timeout(linger, part) => {}, () = is_over(&mut stay) => {} }
}

/// Never, for a client that has left the lobby.
async fn is_over(stay: &mut Option<Stay>) {
    match stay {
        Some(stay) => stay.over().await,
        None => std::future::pending().await,
    }
}

/// TLS may keep back a part of what it has taken, until it is flushed. Says whether it may have.
async fn write_or_flush(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut BytesMut,
) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| false);
    }
    match writer.write_buf(output).await? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        _ => Ok(writer.flush().now_or_never().transpose()?.is_none()),
    }
}

impl Connection {
    /// Returns once every reply is written, with how long to linger.
    async fn run(
        mut self,
        reader: &mut (impl AsyncRead + Unpin),
        writer: &mut (impl AsyncWrite + Unpin),
        stay: &mut Option<Stay>,
        mut closing: watch::Receiver<bool>,
    ) -> io::Result<Duration> {
        let mut port_closes = pin!(closing.wait_for(|&closing| closing).map(drop));
        let (mut port_closed, mut input_ended, mut output_was_large) = (false, false, false);
        let (mut gather_until, mut overdue, mut unflushed) = (None, false, false);
        loop {
            if let Some(surveyor) = &self.session.server.surveyor
                && !self.input.is_empty()
                && self.session.is_logged_in
            {
                surveyor.keep_fresh().await;
            }
            let needs_input = self.start_commands();
            // RESET logs a client out again.
            let enter = || self.session.server.lobby.enter(REDIS_LOGIN_PATIENCE);
            *stay = (!self.session.is_logged_in).then(|| stay.take().unwrap_or_else(enter));
            self.pipeline.take_replies(&mut self.output);
            self.pipeline.send();
            output_was_large |= self.output.len() > REDIS_BATCH_BYTES;

            let backlogged = self.output.len() >= REDIS_BACKLOG_BYTES;
            if self.pipeline.is_empty()
                && let Some(command) = self.waiting.take_if(|_| !backlogged)
            {
                unflushed = write_or_flush(writer, &mut self.output)
                    .now_or_never()
                    .transpose()?
                    .unwrap_or(true);
                let reply = command(&mut self.session, &self.arguments).await;
                reply.unwrap_or_else(|error| error).encode(&mut self.output, self.session.protocol);
                self.arguments.clear();
                continue;
            }
            if !needs_input && self.may_start() {
                tokio::task::yield_now().await;
                continue;
            }

            let idle = self.pipeline.is_empty() && self.waiting.is_none();
            let ending = idle && (self.session.quitting || input_ended);
            if self.output.is_empty() {
                if ending && !unflushed {
                    return Ok(if port_closed { REDIS_CLOSING_LINGER } else { REDIS_LINGER });
                }
                if std::mem::take(&mut output_was_large) {
                    self.output = BytesMut::new();
                }
                (gather_until, overdue) = (None, false);
            }
            let gathered = idle || overdue || self.output.len() >= REDIS_WRITE_BYTES;
            let (has_output, stalled) = (!self.output.is_empty(), backlogged || ending);
            let may_write = if has_output { gathered } else { unflushed };
            let stalled_may_read = stalled && self.session.is_logged_in;
            let may_read = !input_ended
                && (needs_input || stalled_may_read && self.input.len() < REDIS_BACKLOG_BYTES);
            if may_read && self.input.capacity() - self.input.len() < REDIS_READ_BYTES / 4 {
                self.input.reserve(REDIS_READ_BYTES);
            }
            let gathering = async {
                let first_reply = || Instant::now() + REDIS_GATHER_REPLIES;
                sleep_until(*gather_until.get_or_insert_with(first_reply)).await;
            };
            tokio::select! {
                biased;
                () = is_over(stay) => return Err(io::ErrorKind::TimedOut.into()),
                written = write_or_flush(writer, &mut self.output), if may_write => unflushed = written?,
                () = self.pipeline.settle(), if self.pipeline.is_running() => {}
                () = &mut port_closes, if !port_closed => {
                    (port_closed, self.session.quitting) = (true, true);
                }
                read = reader.read_buf(&mut self.input), if may_read => input_ended = read? == 0,
                () = gathering, if has_output && !gathered => overdue = true,
                () = async { sleep(REDIS_READER_PATIENCE).await }, if stalled => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        }
    }

    fn may_start(&self) -> bool {
        !self.session.quitting
            && self.waiting.is_none()
            && self.pipeline.has_room()
            && self.output.len() < REDIS_BACKLOG_BYTES
    }

    /// Says whether it stopped for want of input.
    fn start_commands(&mut self) -> bool {
        self.pipeline.follow_map();
        while self.may_start() {
            let plan = match self.parser.next(&mut self.input, &mut self.arguments) {
                Ok(true) => self.session.plan(&self.arguments),
                Ok(false) if self.session.is_logged_in || self.input.len() <= REDIS_LOGIN_BYTES => {
                    return true;
                }
                Ok(false) => {
                    self.session.quitting = true;
                    Plan::Reply(Reply::fixed_error(
                        "NOAUTH Authentication required before a command this long.",
                    ))
                }
                Err(malformed) => {
                    self.session.quitting = true;
                    Plan::Reply(malformed)
                }
            };
            match plan {
                Plan::Reply(reply) => self.pipeline.push_reply(reply, self.session.protocol),
                Plan::Keyed(keyed) => self.pipeline.push(keyed, self.session.protocol),
                Plan::Wait(command) => {
                    self.waiting = Some(command);
                    break;
                }
            }
            self.arguments.clear();
        }
        false
    }
}
