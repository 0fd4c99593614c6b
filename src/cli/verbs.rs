//! The controller's verbs. A variant here, with its arm in [`Verb::run`], is a verb of the command
//! line, of scripts and of the shell.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Subcommand};
use ringkv::{Bytes, RestoreMode, Ring, Status, Traced};
use ringkv_protocol::base::limits::{MAX_M, MAX_VALUE_BYTES};
use ringkv_protocol::ring::status::whole_if_whole;
use serde_json::{Map, Value, json};

use super::failure::Failure;
use super::options::Options;
use super::output::{Output, counted, json_bytes, json_line};
use super::progress::Progress;
use super::range::RangeArgs;
use super::{parsing, tables};

#[derive(Subcommand, Debug)]
pub enum Verb {
    /// Store a value, and print the old one
    #[command(allow_negative_numbers = true)]
    Store {
        key: OsString,
        /// `-` reads standard input
        value: OsString,
        /// Let the key disappear after this long
        #[arg(long, value_name = "DURATION", value_parser = parsing::positive_duration)]
        ttl: Option<Duration>,
    },
    /// Print a key's value
    #[command(allow_negative_numbers = true)]
    Retrieve { key: OsString },
    /// Remove a key, and print its value
    #[command(allow_negative_numbers = true)]
    Delete { key: OsString },
    /// Change a key only if it holds what is expected, and print what it held
    #[command(allow_negative_numbers = true, visible_alias = "cas")]
    CompareAndSwap {
        key: OsString,
        /// The new value; `-` reads standard input
        #[arg(required_unless_present = "delete", conflicts_with = "delete")]
        value: Option<OsString>,
        /// What the key must hold [default: it must be missing]
        #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
        expect: Option<OsString>,
        /// Remove the key, instead of giving it a new value
        #[arg(long)]
        delete: bool,
    },
    /// Print the lowest key in byte order
    FirstKey(Question),
    /// Print the highest key in byte order
    LastKey(Question),
    /// Print the number of keys
    NumKeys(Question),
    /// Print keys and their values in byte order
    Range(Box<RangeArgs>),
    /// Write the whole ring, as of one instant, to a file, replacing any that is there
    Snapshot {
        /// `-` writes to standard output, and the count to standard error
        file: PathBuf,
    },
    /// Store the keys of a snapshot
    Restore {
        /// `-` reads standard input
        file: PathBuf,
        /// Write over what the ring holds, instead of refusing unless it is empty
        #[arg(long)]
        merge: bool,
    },
    /// Print the nodes' names in id order
    NodeList,
    /// Make a node hand its data over and leave
    Leave {
        /// Without a name, the node that leads the process of --via
        name: Option<String>,
        /// Show what would move, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Declare a dead node gone, so that its replicas are rebuilt on others
    Evict { name: String },
    /// Change a node's size relative to the others', and so its share of the ring
    #[command(allow_negative_numbers = true)]
    Capacity {
        name: String,
        /// A positive number
        #[arg(value_name = "N", value_parser = parsing::capacity)]
        capacity: f64,
        /// Show what would move, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Wait until the ring is settled
    Wait {
        /// Also wait until it has exactly this many nodes
        #[arg(long, value_name = "N", value_parser = node_count())]
        nodes: Option<usize>,
    },
    /// Show the nodes, their ranges, and how many failures the ring can take
    Status,
}

#[derive(Args, Debug)]
pub struct Question {
    /// Ask each process once, so that writes meanwhile may be seen in part
    #[arg(long)]
    relaxed: bool,
}

impl Question {
    pub fn asking(&self, ring: &Ring) -> Ring {
        if self.relaxed { ring.relaxed() } else { ring.clone() }
    }
}

pub fn node_count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=1 << MAX_M)
}

impl Verb {
    /// Finds the mistakes that the grammar cannot.
    pub fn check(&self, options: &Options) -> Result<(), Failure> {
        match self {
            Self::Leave { name: None, .. } if options.via.is_none() => {
                Err(Failure::usage("say which node leaves: give its NAME, or --via PROCESS"))
            }
            Self::Restore { .. } if self.is_piped() && io::stdin().is_terminal() => Err(
                Failure::usage("standard input is a terminal; redirect it, or give a file's name"),
            ),
            Self::Snapshot { .. } if self.is_piped() && io::stdout().is_terminal() => Err(
                Failure::usage("standard output is a terminal; redirect it, or give a file's name"),
            ),
            _ => Ok(()),
        }
    }

    pub fn is_piped(&self) -> bool {
        matches!(self, Self::Snapshot { file } | Self::Restore { file, .. } if file.as_os_str() == "-")
    }

    /// Whether it may change the ring.
    pub fn writes(&self) -> bool {
        match self {
            Self::Store { .. }
            | Self::Delete { .. }
            | Self::CompareAndSwap { .. }
            | Self::Restore { .. }
            | Self::Evict { .. } => true,
            Self::Leave { dry_run, .. } | Self::Capacity { dry_run, .. } => !dry_run,
            Self::Retrieve { .. }
            | Self::FirstKey(_)
            | Self::LastKey(_)
            | Self::NumKeys(_)
            | Self::Range(_)
            | Self::Snapshot { .. }
            | Self::NodeList
            | Self::Wait { .. }
            | Self::Status => false,
        }
    }

    /// The argument that stands for standard input, if there is one.
    pub fn input(&mut self) -> Option<&mut OsString> {
        match self {
            Self::Store { value, .. } | Self::CompareAndSwap { value: Some(value), .. } => {
                Some(value).filter(|value| *value == "-")
            }
            _ => None,
        }
    }

    pub fn read_input(&mut self) -> Result<(), Failure> {
        let Some(value) = self.input() else { return Ok(()) };
        let mut bytes = Vec::new();
        let read = io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|error| Failure::failed(format!("cannot read standard input: {error}")))?;
        if bytes.len() > MAX_VALUE_BYTES {
            return Err(Failure::usage(format!(
                "the value on standard input is over the limit of {MAX_VALUE_BYTES} bytes; split \
                 it or shorten it"
            )));
        }
        *value = OsString::from_vec(bytes);
        Ok(())
    }

    pub async fn run(
        &self,
        ring: &Ring,
        options: &Options,
        output: &mut Output,
    ) -> Result<(), Failure> {
        match self {
            Self::Store { key, value, ttl } => {
                let (key, value) = (key.as_bytes(), value.as_bytes());
                let old = match ttl {
                    Some(ttl) => ring.traced().store_with_ttl(key, value, *ttl).await?,
                    None => ring.traced().store(key, value).await?,
                };
                put_value(output, "old", &old)
            }
            Self::Retrieve { key } => {
                put_value(output, "value", &ring.traced().retrieve(key.as_bytes()).await?)
            }
            Self::Delete { key } => {
                put_value(output, "old", &ring.traced().delete(key.as_bytes()).await?)
            }
            Self::CompareAndSwap { key, value, expect, .. } => {
                let [expect, value] =
                    [expect, value].map(|it| it.as_deref().map(OsStrExt::as_bytes));
                compare_and_swap(ring, key.as_bytes(), expect, value, output).await
            }
            Self::FirstKey(question) => put_key(output, question.asking(ring).first_key().await?),
            Self::LastKey(question) => put_key(output, question.asking(ring).last_key().await?),
            Self::NumKeys(question) => put_count(output, question.asking(ring).num_keys().await?),
            Self::Range(range) => range.run(ring, output).await,
            Self::Snapshot { file } => {
                let progress = Progress::new("saving".into());
                let show = move |done| progress.show_keys(done);
                if !self.is_piped() {
                    return put_count(output, ring.snapshot(file, show).await?);
                }
                let count = ring.snapshot_to(io::stdout(), show).await?;
                let line = if options.json { json!({ "count": count }) } else { count.into() };
                let _ = writeln!(io::stderr(), "{}", json_line(&line));
                Ok(())
            }
            Self::Restore { file, merge } => {
                let mode = if *merge { RestoreMode::Merge } else { RestoreMode::IntoEmpty };
                let progress = Progress::new("restoring".into());
                let show = move |done| progress.show_keys(done);
                if !self.is_piped() {
                    return put_count(output, ring.restore(file, mode, show).await?);
                }
                put_count(output, ring.restore_from(io::stdin(), mode, show).await?)
            }
            Self::NodeList => {
                let nodes = ring.node_list().await?;
                let names: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
                output.text(names.join(" "), json!({ "nodes": nodes }))
            }
            Self::Leave { name, dry_run } => {
                let name = match name {
                    Some(name) => name.clone(),
                    None => leader_of(ring, options.via.unwrap_or_default()).await?,
                };
                leave(ring, &name, *dry_run, output).await
            }
            Self::Evict { name } => {
                ring.evict(name).await?;
                output.text(format!("{name} is evicted"), json!({ "evicted": name }))
            }
            Self::Capacity { name, capacity, dry_run } => {
                resize(ring, name, *capacity, *dry_run, output).await
            }
            Self::Wait { nodes } => {
                let goal = nodes.map(|count| format!("waiting for {}", counted(count, "node")));
                let progress = Progress::new(goal.unwrap_or_else(|| "settling".into()));
                ring.wait_with_progress(*nodes, move |status| progress.show(status)).await?;
                output.text("settled", json!({ "settled": true }))
            }
            Self::Status => {
                let status = ring.status().await?;
                output.text(tables::status(&status), status_json(&status))
            }
        }
    }
}

/// The bounds of intervals are bytes, which take one of two fields.
fn status_json(status: &Status) -> Value {
    let mut json = json!(status);
    let processes = json["processes"].as_array_mut().into_iter().flatten();
    for (json, process) in processes.filter_map(Value::as_object_mut).zip(&status.processes) {
        if let Some(interval) = &process.interval {
            json.extend(json_bytes("from", Some(&interval.start)));
            json.extend(json_bytes("to", interval.end.as_deref()));
        }
    }
    json
}

fn put_count(output: &mut Output, count: u64) -> Result<(), Failure> {
    output.text(count, json!({ "count": count }))
}

fn put_key(output: &mut Output, key: Option<Bytes>) -> Result<(), Failure> {
    output.data(key.as_deref(), json_bytes("key", key.as_deref()))
}

fn put_value(output: &mut Output, name: &str, it: &Traced<Option<Bytes>>) -> Result<(), Failure> {
    output.data(it.value.as_deref(), with_path(json_bytes(name, it.value.as_deref()), it))
}

fn with_path<T>(mut json: Map<String, Value>, traced: &Traced<T>) -> Map<String, Value> {
    json.insert("process".into(), traced.process.into());
    json.insert("path".into(), traced.path.clone().into());
    json
}

async fn compare_and_swap(
    ring: &Ring,
    key: &[u8],
    expected: Option<&[u8]>,
    new: Option<&[u8]>,
    output: &mut Output,
) -> Result<(), Failure> {
    let swap = ring.traced().compare_and_swap(key, expected, new).await?;
    let old = swap.value.old.as_deref();
    let mut json = Map::from_iter([("swapped".into(), swap.value.swapped.into())]);
    json.extend(json_bytes("old", old));
    output.data(old, with_path(json, &swap))?;
    let cause = match (old, expected) {
        _ if swap.value.swapped => return Ok(()),
        (None, _) => "the key is missing; leave --expect out to create it",
        (_, None) => "the key exists; give its value with --expect",
        _ => "the key holds another value; try again from that one",
    };
    Err(Failure::failed(format!("not swapped: {cause}")))
}

async fn leave(ring: &Ring, name: &str, dry_run: bool, output: &mut Output) -> Result<(), Failure> {
    if dry_run {
        let moves = ring.moves_on_leave(name).await?;
        return output.text(tables::moves(&moves), json!({ "would_leave": name, "moves": moves }));
    }
    let progress = Progress::new(format!("{} is leaving", name.escape_debug()));
    ring.leave_with_progress(name, move |status| progress.show(status)).await?;
    output.text(format!("{name} has left"), json!({ "left": name }))
}

async fn resize(
    ring: &Ring,
    name: &str,
    capacity: f64,
    dry_run: bool,
    output: &mut Output,
) -> Result<(), Failure> {
    let number = whole_if_whole(&capacity, serde_json::value::Serializer).unwrap_or_default();
    if dry_run {
        let moves = ring.moves_on_capacity(name, capacity).await?;
        let json = json!({ "name": name, "would_have_capacity": number, "moves": moves });
        return output.text(tables::moves(&moves), json);
    }
    ring.set_capacity(name, capacity).await?;
    output
        .text(format!("{name} has capacity {number}"), json!({ "name": name, "capacity": number }))
}

async fn leader_of(ring: &Ring, process: u32) -> Result<String, Failure> {
    let processes = ring.status().await?.processes;
    let Some(found) = processes.iter().find(|it| it.id == process) else {
        let last = processes.len().saturating_sub(1);
        return Err(Failure::usage(format!(
            "there is no process {process} in this ring; choose 0 to {last}"
        )));
    };
    found.leader.clone().ok_or_else(|| {
        Failure::failed(format!("process {process} has no leader now; give the node's name"))
    })
}
