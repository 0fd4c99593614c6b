//! The command line: what it accepts, and which part of the program answers.

mod certs;
mod examples;
pub mod failure;
pub mod local;
mod logs;
pub mod node;
pub mod options;
pub mod output;
pub mod parsing;
mod progress;
mod range;
mod recover;
pub mod session;
mod shell;
pub mod signals;
mod tables;
mod up;
pub mod verbs;
mod watch;

use std::process::ExitCode;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use tokio::runtime::Builder;

use self::failure::Failure;
use self::options::Options;
use self::output::Output;
use self::session::Session;
use self::verbs::Verb;
use crate::{script, torture};

/// The commands that have no use for a controller's flags.
const STANDALONE: [&str; 5] = ["node", "up", "torture", "certs", "completions"];

const TASKS_PER_TURN: u32 = 1024;

/// A replicated key-value store made of storage actors on a ring.
#[derive(Parser)]
#[command(name = "ringkv", version, after_help = "Try `ringkv up`, then `ringkv shell` beside it.")]
struct CommandLine {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node in the foreground
    Node(Box<node::NodeCommand>),
    /// Run a throwaway ring of several nodes on this machine
    Up(up::UpCommand),
    /// Run a script of verbs
    Run(script::RunCommand),
    /// Run lines of verbs as one transaction, and print the values that they retrieve
    Txn(script::TxnCommand),
    /// Print a line for each change to a key, a prefix or a range, until interrupted
    Watch(Box<watch::WatchCommand>),
    /// Type verbs at a prompt, with history and completion
    Shell,
    /// Build a new ring from the folders that survive of one that lost its majority
    Recover(recover::RecoverCommand),
    /// Check the guarantees on a throwaway ring, under crashes, pauses and partitions
    Torture(torture::TortureCommand),
    /// Make the certificates for TLS
    Certs(certs::CertsCommand),
    /// Print the script that lets a shell complete ringkv's commands and flags
    Completions { shell: clap_complete::Shell },
    #[command(flatten)]
    Verb(Verb),
}

pub fn main() -> ExitCode {
    match parse().and_then(|line| line.map_or(Ok(()), run)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            failure.report();
            failure.exit_code()
        }
    }
}

/// `None` if help was asked for, and shown.
fn parse() -> Result<Option<CommandLine>, Failure> {
    let controller_flags = Options::augment_args(clap::Command::new("options"));
    let controller_flags = controller_flags.get_arguments();
    let controller_flags: Vec<_> = controller_flags
        .filter(|flag| !["cookie_file", "tls"].contains(&flag.get_id().as_str()))
        .collect();
    let mut grammar = parsing::with_environment(parsing::with_aliases(examples::with_examples(
        CommandLine::command(),
    )));
    for command in STANDALONE {
        let hidden = controller_flags.iter().map(|&flag| flag.clone().hide(true));
        grammar = grammar.mut_subcommand(command, |command| command.args(hidden));
    }
    let matches = match grammar.try_get_matches_from_mut(std::env::args_os()) {
        Ok(matches) => matches,
        Err(error) if error.kind() == ErrorKind::MissingSubcommand => {
            let _ = grammar.print_help();
            return Err(Failure::usage("give a command"));
        }
        Err(help) if parsing::is_help(&help) => {
            let _ = help.print();
            return if help.use_stderr() {
                Err(Failure::usage("give a command"))
            } else {
                Ok(None)
            };
        }
        Err(error) => {
            let command =
                std::env::args_os().skip(1).find_map(|word| grammar.find_subcommand(word));
            let help = format!("ringkv help {}", command.map_or("", clap::Command::get_name));
            return Err(parsing::explain(&error, help.trim_end()));
        }
    };
    // Ignoring `node --node ADDR`, a slip for --join, would quietly make a second ring.
    let mut ids = controller_flags.iter().map(|flag| flag.get_id().as_str());
    if let Some(command) = matches.subcommand_name().filter(|name| STANDALONE.contains(name))
        && let Some(flag) =
            ids.find(|id| matches.value_source(id) == Some(ValueSource::CommandLine))
    {
        return Err(Failure::usage(format!(
            "--{flag} is for controller verbs; see `ringkv help {command}`"
        )));
    }
    let line = CommandLine::from_arg_matches(&matches);
    line.map(Some).map_err(|error| parsing::explain(&error, "ringkv help"))
}

fn run(CommandLine { options, command }: CommandLine) -> Result<(), Failure> {
    // A controller starts faster without worker threads. Child nodes also rely on it: they die
    // with the thread that started them.
    let (mut builder, time_to_tidy) = match &command {
        Command::Node(node) if node.threads() > 1 => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(node.threads()).thread_name("ringkv-actors");
            (builder, Duration::from_secs(3))
        }
        Command::Node(_) | Command::Verb(Verb::Snapshot { .. }) => {
            (Builder::new_current_thread(), Duration::from_secs(3))
        }
        _ => (Builder::new_current_thread(), Duration::ZERO),
    };
    // A turn ends after this many tasks at the latest, and a longer one makes bigger batches.
    let runtime = builder.enable_all().event_interval(TASKS_PER_TURN).build();
    let runtime = runtime.map_err(|error| Failure::failed(format!("cannot start: {error}")))?;
    let result = runtime.block_on(async {
        match command {
            Command::Node(node) => node.run(&options).await,
            Command::Up(up) => up.run(&options).await,
            Command::Run(script) => script.run(options).await,
            Command::Txn(txn) => txn.run(&options).await,
            Command::Watch(watch) => watch.run(&options).await,
            Command::Shell => shell::run(options).await,
            Command::Recover(recover) => recover.run(&options).await,
            Command::Torture(torture) => torture.run().await,
            Command::Certs(certs) => certs.run(),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut CommandLine::command(), "ringkv", &mut script);
                output::print_line(String::from_utf8_lossy(&script).trim_end())
            }
            Command::Verb(mut verb) => {
                verb.check(&options)?;
                verb.read_input()?;
                let mut output = Output::printed(options.json);
                let mut session = Session::default();
                let work = session.run(&verb, &options, &mut output);
                let interrupted = match verb {
                    // Left to the signal, the unfinished file would stay behind.
                    Verb::Snapshot { .. } => {
                        Failure::failed("interrupted before the snapshot was complete")
                    }
                    Verb::Restore { .. } => Failure::from(ringkv::Error::Unknown(
                        "the restore was interrupted, and is safe to repeat with --merge".into(),
                    )),
                    _ => return work.await,
                };
                signals::Signals::stop()?.interrupt(work).await.unwrap_or(Err(interrupted))
            }
        }
    });
    runtime.shutdown_timeout(time_to_tidy);
    result
}
