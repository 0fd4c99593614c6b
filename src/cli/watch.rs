//! The `watch` command.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::{ArgGroup, Args};
use futures_util::FutureExt;
use ringkv::{Cursor, Event, Interest, Watch};
use serde_json::{Map, Value};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;

use super::failure::Failure;
use super::options::Options;
use super::output::{escaped, json_bytes, json_line, written};
use super::range::Bounds;
use super::session::Session;
use super::signals::Signals;

const PRINT_BYTES: usize = 64 << 10;
/// After an interrupt, how long a reader gets to take the last lines.
const LAST_LINES_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(group(ArgGroup::new("keys").required(true).multiple(true).args(["key", "from", "after", "to", "through", "prefix"])))]
pub struct WatchCommand {
    /// The one key to watch
    #[arg(conflicts_with = "Bounds")]
    key: Option<OsString>,
    #[command(flatten)]
    bounds: Bounds,
    /// List the keys as of one instant: at the start unless --cursor is given, and after a resync
    #[arg(long)]
    initial: bool,
    /// Go on where an earlier watch on the same keys stood
    #[arg(long, value_name = "CURSOR")]
    cursor: Option<Cursor>,
}

/// Bytes of a user, with their name in JSON.
type Column<'a> = (&'a str, &'a [u8]);

/// The lines that standard output has yet to take.
struct Printer {
    is_json: bool,
    is_terminal: bool,
    /// As text, only a cursor that ends a listing or a resync is shown, and the last.
    shows_cursor: bool,
    lines: Vec<u8>,
    written: usize,
    stdout: tokio::io::Stdout,
}

impl WatchCommand {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let keys = self
            .key
            .map_or_else(|| self.bounds.range().into(), |key| Interest::key(key.as_bytes()));
        let interest = if self.initial { keys.initial() } else { keys };
        let interest = self.cursor.into_iter().fold(interest.with_cursors(), Interest::after);
        let mut watch = Session::default().ring(options).await?.watch(interest).await?;
        let mut printer = Printer {
            is_json: options.json,
            is_terminal: io::stdout().is_terminal(),
            shows_cursor: true,
            lines: Vec::new(),
            written: 0,
            stdout: tokio::io::stdout(),
        };
        let printing = async {
            tokio::select! {
                ended = printer.print_events(&mut watch) => ended,
                () = until_reader_has_gone() => Ok(()),
            }
        };
        let ended = Signals::stop()?.interrupt(printing).await;
        printer.shows_cursor = true;
        watch.cursor().into_iter().for_each(|cursor| printer.add(&Event::Cursor(cursor)));
        let printed = tokio::time::timeout(LAST_LINES_PATIENCE, printer.flush()).await;
        let cut_short = "the reader did not take the last lines, so its last may be cut short";
        ended.unwrap_or(Ok(())).and(printed.map_or(Err(Failure::failed(cut_short)), written))
    }
}

/// Otherwise `watch | head` would go on until one more event came.
async fn until_reader_has_gone() {
    // The checked one would make standard output non-blocking, for other programs too.
    match io::stdout().as_fd().try_clone_to_owned().and_then(pipe::Sender::from_owned_fd_unchecked)
    {
        Ok(pipe) if pipe.ready(tokio::io::Interest::ERROR).await.is_ok() => {}
        _ => std::future::pending().await,
    }
}

impl Printer {
    /// It never blocks the thread: behind a slow reader, the controller must keep its links alive.
    async fn print_events(&mut self, watch: &mut Watch) -> Result<(), Failure> {
        loop {
            self.add(&watch.next_event().await?);
            while self.lines.len() < PRINT_BYTES
                && let Some(event) = watch.next_event().now_or_never()
            {
                self.add(&event?);
            }
            if let failed @ Err(_) = self.flush().await {
                return written(failed);
            }
        }
    }

    /// If it is dropped half-way, the next goes on from there.
    async fn flush(&mut self) -> io::Result<()> {
        while self.written < self.lines.len() {
            self.written += self.stdout.write(&self.lines[self.written..]).await?;
        }
        (self.lines, self.written) = (Vec::new(), 0);
        self.stdout.flush().await
    }

    fn add(&mut self, event: &Event) {
        let (name, bytes, more): (_, &[Column<'_>], Option<(&str, Value)>) = match event {
            Event::Store { key, value, expires_at, .. } => (
                "store",
                &[("key", key), ("value", value)],
                expires_at.map(|at| ("expires_at", at.into())),
            ),
            Event::Change { key, kind, .. } => {
                ("change", &[("key", key)], Some(("type", kind.name().into())))
            }
            Event::Delete { key, .. } => ("delete", &[("key", key)], None),
            Event::Expire { key, .. } => ("expire", &[("key", key)], None),
            Event::Flush(flushed) => ("flush", &[], Some(("process", flushed.process().into()))),
            Event::Cursor(cursor) if self.is_json || std::mem::take(&mut self.shows_cursor) => {
                ("cursor", &[], Some(("cursor", cursor.to_string().into())))
            }
            Event::Resync => {
                self.shows_cursor = true;
                ("resync", &[], None)
            }
            _ => return,
        };
        if self.is_json {
            let mut json = Map::from_iter([("event".to_owned(), name.into())]);
            json.extend(bytes.iter().flat_map(|(name, bytes)| json_bytes(name, Some(bytes))));
            json.extend(more.map(|(name, value)| (name.to_owned(), value)));
            self.lines.extend(json_line(&json.into()).as_bytes());
        } else {
            let shown = |bytes: &[u8]| {
                if self.is_terminal { escaped(bytes).into() } else { bytes.to_vec() }
            };
            let more = more
                .filter(|it| it.0 != "expires_at")
                .map(|(_, it)| it.as_str().map_or_else(|| it.to_string(), String::from));
            let columns = [name.into()]
                .into_iter()
                .chain(bytes.iter().map(|it| shown(it.1)))
                .chain(more.map(Vec::from));
            self.lines.extend(columns.collect::<Vec<Vec<u8>>>().join(&b'\t'));
        }
        self.lines.push(b'\n');
    }
}
