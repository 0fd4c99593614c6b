//! One client's stream: what to read, when to write, and how to end.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Buf;
use futures_util::FutureExt;
use ringkv_actors::Stay;
use ringkv_protocol::base::limits::{
    REDIS_BACKLOG_BYTES, REDIS_CLOSING_LINGER, REDIS_GATHER_REPLIES, REDIS_LINGER,
    REDIS_LOGIN_PATIENCE, REDIS_MIN_ALLOWANCE_BYTES, REDIS_WRITE_BYTES,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::output::Output;
use super::pubsub;
use super::session::Session;
use super::stall::{Stall, Standing};
use super::work::{Lack, Work};

pub(super) async fn serve(
    session: Session,
    mut reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
    mut stay: Option<Stay>,
    closing: watch::Receiver<bool>,
) {
    let Ok(linger) = run(Work::new(session), &mut reader, &mut writer, &mut stay, closing).await
    else {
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

/// Gives the bytes written. TLS may keep back a part of what it has taken until it is flushed, so
/// it also says whether it may have.
async fn write_or_flush(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut Output,
) -> io::Result<(usize, bool)> {
    if output.is_empty() {
        return writer.flush().await.map(|()| (0, false));
    }
    // A vectored write takes a longer way through the kernel.
    let written = match output.chunk().len() == output.len() {
        true => writer.write(output.chunk()).await.inspect(|&bytes| output.advance(bytes)),
        false => writer.write_buf(output).await,
    };
    match written? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        bytes => Ok((bytes, writer.flush().now_or_never().transpose()?.is_none())),
    }
}

/// Returns once every reply is written, with how long to linger.
async fn run(
    mut work: Work,
    reader: &mut (impl AsyncRead + Unpin),
    writer: &mut (impl AsyncWrite + Unpin),
    stay: &mut Option<Stay>,
    mut closing: watch::Receiver<bool>,
) -> io::Result<Duration> {
    let server = work.session.server.clone();
    let mut stall = Stall::new(server.room.patience);
    let mut review = pin!(sleep(stall.review_every));
    let mut port_closes = pin!(closing.wait_for(|&closing| closing).map(drop));
    let (mut port_closed, mut input_ended) = (false, false);
    let (mut gather_until, mut overdue, mut unflushed) = (None, false, false);
    loop {
        // Not while it is in the queue for room, which it would hold up.
        if let Some(surveyor) = &server.surveyor
            && !work.input.is_empty()
            && work.session.is_logged_in
            && !work.session.holding.is_in_queue()
        {
            surveyor.keep_fresh().await;
        }
        if work.should_let_peeks_go() {
            tokio::task::yield_now().await;
        }
        let mut lack = work.advance();
        if (input_ended || port_closed) && work.pipeline.is_blocked() {
            work.unblock();
            lack = work.advance();
        }
        // RESET logs a client out again.
        let enter = || server.lobby.enter(REDIS_LOGIN_PATIENCE);
        *stay = (!work.session.is_logged_in).then(|| stay.take().unwrap_or_else(enter));
        if lack == Lack::Solitude {
            let written = write_or_flush(writer, &mut work.output).now_or_never().transpose()?;
            let bytes;
            (bytes, unflushed) = written.unwrap_or((0, true));
            stall.moved(bytes);
            work.run_alone().await;
            continue;
        }
        if lack == Lack::Nothing {
            work.session.holding.leave_queue();
            work.account();
            tokio::task::yield_now().await;
            continue;
        }

        let (idle, has_output) = (work.is_idle(), !work.output.is_empty());
        let ending = idle && (work.session.quitting || input_ended && lack == Lack::Input);
        if !has_output {
            if ending && !unflushed {
                return Ok(if port_closed { REDIS_CLOSING_LINGER } else { REDIS_LINGER });
            }
            (gather_until, overdue) = (None, false);
        }
        overdue |= work.pipeline.take_ended_run() && has_output;
        let gathered = idle || overdue || work.output.len() >= REDIS_WRITE_BYTES;
        let may_write = if has_output { gathered } else { unflushed };
        let is_blocked = ending || work.output.len() >= REDIS_BACKLOG_BYTES;

        // Many clients read nothing until they have written a whole pipeline.
        let is_running = work.pipeline.is_running();
        // And one that is blocked must be seen to leave.
        let reads_on = (is_blocked
            || work.pipeline.is_blocked()
            || lack == Lack::Room && has_output && !is_running)
            && !input_ended
            && work.session.is_logged_in
            && lack != Lack::Input;
        let is_backlog_full = reads_on && work.input.is_backlog_full();
        let lacks_backlog = reads_on && !is_backlog_full && !work.make_backlog_room();
        let may_read =
            !input_ended && (lack == Lack::Input || reads_on && !is_backlog_full && !lacks_backlog);
        // It queues only for room without which neither the ring nor the client can get on.
        let queues = !is_running
            && (lacks_backlog
                || lack == Lack::InputRoom
                || lack == Lack::Room && (!has_output || is_backlog_full));
        if !queues {
            work.session.holding.leave_queue();
        }
        work.account();

        let needs_review = is_blocked || work.session.holding.bytes() > REDIS_MIN_ALLOWANCE_BYTES;
        let gathering = async {
            let first_reply = || Instant::now() + REDIS_GATHER_REPLIES;
            sleep_until(*gather_until.get_or_insert_with(first_reply)).await;
        };
        let (mailbox, takes_messages) = (work.session.mailbox(), work.takes_messages());
        tokio::select! {
            biased;
            () = is_over(stay) => return Err(io::ErrorKind::TimedOut.into()),
            written = write_or_flush(writer, &mut work.output), if may_write => {
                let bytes;
                (bytes, unflushed) = written?;
                stall.moved(bytes);
            }
            () = work.pipeline.settle(), if is_running => {}
            () = &mut port_closes, if !port_closed => {
                (port_closed, work.session.quitting) = (true, true);
            }
            read = reader.read_buf(work.input.end()), if may_read => {
                let bytes = read?;
                input_ended = bytes == 0;
                stall.moved(bytes);
            }
            waited = work.session.holding.wait(), if queues => match waited {
                Ok(()) if lacks_backlog => drop(work.make_backlog_room()),
                Ok(()) => {}
                Err(error) => work.give_up(error),
            },
            news = pubsub::news(mailbox.as_deref(), takes_messages) => news?,
            () = gathering, if has_output && !gathered => overdue = true,
            () = &mut review, if needs_review => {
                review.as_mut().reset(Instant::now() + stall.review_every);
                work.trim();
                work.account();
                let holding = &work.session.holding;
                let standing = Standing {
                    waits_for_client: !queues && (has_output || !is_running),
                    is_blocked,
                    is_over_allowance: holding.bytes() > holding.allowance(),
                    others_wait: server.room.is_wanted(),
                };
                if stall.review(standing) {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        }
    }
}
