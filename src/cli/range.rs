//! The `range` verb.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use ringkv::{Entries, Entry, Kind, Range, Ring};
use serde_json::Value;
use tokio::io::{AsyncWriteExt, BufWriter};

use super::failure::Failure;
use super::output::{Answer, Output, escaped, json_bytes, json_line, written};
use super::verbs::Question;

/// A script compares the keys as one text, so it must hold them all.
const MAX_KEPT_BYTES: usize = 64 << 20;
const PRINT_BYTES: usize = 64 << 10;

#[derive(Args, Debug)]
pub struct Bounds {
    /// Start at this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true, conflicts_with = "after")]
    from: Option<OsString>,
    /// Start after this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    after: Option<OsString>,
    /// Stop before this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true, conflicts_with = "through")]
    to: Option<OsString>,
    /// Stop after this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    through: Option<OsString>,
    /// Only keys that start with this
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    prefix: Option<OsString>,
}

#[derive(Args, Debug)]
pub struct RangeArgs {
    #[command(flatten)]
    bounds: Bounds,
    /// At most this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// The highest key first; the bounds keep their meaning
    #[arg(long)]
    reverse: bool,
    #[command(flatten)]
    question: Question,
}

impl Bounds {
    pub fn range(&self) -> Range {
        let mut range = Range::all();
        range = self.from.iter().fold(range, |range, key| range.from(key.as_bytes()));
        range = self.after.iter().fold(range, |range, key| range.after(key.as_bytes()));
        range = self.to.iter().fold(range, |range, key| range.to(key.as_bytes()));
        range = self.through.iter().fold(range, |range, key| range.through(key.as_bytes()));
        self.prefix.iter().fold(range, |range, prefix| range.prefix(prefix.as_bytes()))
    }
}

impl RangeArgs {
    fn range(&self) -> Range {
        let range = self.limit.into_iter().fold(self.bounds.range(), Range::limit);
        if self.reverse { range.reverse() } else { range }
    }

    pub async fn run(&self, ring: &Ring, output: &mut Output) -> Result<(), Failure> {
        let entries = self.question.asking(ring).range(self.range());
        let line: fn(&Entry) -> Vec<u8> = match output {
            Output::Kept(_) => return output.put(keys_of(entries).await?),
            Output::Json => |entry| json_line(&json_of(entry)).into(),
            Output::Text { is_terminal: false } => {
                |entry| [&entry.key[..], b"\t", &entry.value, about(entry).as_bytes()].concat()
            }
            Output::Text { is_terminal: true } => |entry| {
                format!("{}\t{}{}", escaped(&entry.key), escaped(&entry.value), about(entry)).into()
            },
        };
        print_all(entries, line).await
    }
}

/// Two more columns, for a collection.
fn about(entry: &Entry) -> String {
    match entry.kind() {
        Kind::String => String::new(),
        kind => format!("\t{}\t{}", kind.name(), entry.length()),
    }
}

fn json_of(entry: &Entry) -> Value {
    let mut json = json_bytes("key", Some(&entry.key));
    json.extend(json_bytes("value", Some(&entry.value)));
    if entry.kind() != Kind::String {
        json.extend([
            ("type".into(), entry.kind().name().into()),
            ("length".into(), entry.length().into()),
        ]);
    }
    json.into()
}

/// It never blocks on standard output: behind a slow reader such as a pager, the controller must
/// still keep its links and its read views alive.
async fn print_all(mut entries: Entries, line: fn(&Entry) -> Vec<u8>) -> Result<(), Failure> {
    let mut stdout = BufWriter::with_capacity(PRINT_BYTES, tokio::io::stdout());
    while let Some(entry) = entries.next_entry().await.transpose() {
        // Whole lines only, so that what was printed before an error can be used.
        let printed = match entry {
            Ok(entry) => stdout.write_all(&[&line(&entry)[..], b"\n"].concat()).await,
            Err(error) => return written(stdout.flush().await).and(Err(error.into())),
        };
        if printed.is_err() {
            return written(printed);
        }
    }
    written(stdout.flush().await)
}

async fn keys_of(mut entries: Entries) -> Result<Answer, Failure> {
    let (mut keys, mut json, mut bytes) = (Vec::new(), Vec::new(), 0);
    while let Some(entry) = entries.next_entry().await? {
        bytes += size_of::<Entry>() + entry.key.len() + entry.value.len();
        if bytes > MAX_KEPT_BYTES {
            return Err(Failure::failed("the range is too long for a script; give a --limit"));
        }
        json.push(json_of(&entry));
        keys.push(entry.key);
    }
    Ok(Answer { text: keys.join(&b' '), is_data: true, json: json.into() })
}
