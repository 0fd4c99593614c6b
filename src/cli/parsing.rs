//! What the command line, scripts and the shell share in reading their words.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command};
use ringkv::Error;
use ringkv_protocol::base::limits::{MAX_THREADS, MAX_TIMEOUT};
use ringkv_protocol::base::settings::{check_capacity, check_name};

use super::failure::Failure;

/// Lets each verb be written with `_` for `-`.
pub fn with_aliases(grammar: Command) -> Command {
    grammar.mut_subcommands(|verb| match verb.get_name() {
        name if name.contains('-') => {
            let alias: &str = name.replace('-', "_").leak();
            verb.alias(alias)
        }
        _ => verb,
    })
}

/// Lets each flag read `RINGKV_<FLAG>`.
pub fn with_environment(grammar: Command) -> Command {
    grammar.mut_args(read_from_environment).mut_subcommands(with_environment)
}

fn read_from_environment(flag: Arg) -> Arg {
    // The library reads RINGKV_COOKIE_FILE itself, and ranks it below RINGKV_COOKIE.
    let long = flag.get_long().filter(|&long| long != "cookie-file" && !flag.is_hide_set());
    let Some(long) = long else { return flag };
    let variable: &str = format!("RINGKV_{}", long.to_uppercase().replace('-', "_")).leak();
    if std::env::var_os(variable).is_some_and(|value| value.is_empty()) {
        return flag;
    }
    let flag = flag.env(variable).hide_env_values(true);
    match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
        _ => flag,
    }
}

pub fn is_help(error: &clap::Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), DisplayHelp | DisplayVersion | DisplayHelpOnMissingArgumentOrSubcommand)
}

/// Puts clap's several paragraphs on one line.
pub fn explain(error: &clap::Error, help: &str) -> Failure {
    let text = error.render().to_string();
    let is_advice =
        |it: &&str| !it.starts_with("Usage:") && !it.starts_with("For more information");
    let paragraphs = text.trim_start_matches("error: ").split("\n\n").filter(is_advice);
    let on_one_line = |it: &str| it.lines().map(str::trim).collect::<Vec<_>>().join(" ");
    let parts: Vec<_> = paragraphs.map(on_one_line).collect();
    Failure::usage(format!("{}; see `{help}`", parts.join("; ").replace("; tip: ", "; ")))
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "write a duration as 500ms, 5s or 10m")
}

pub fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    match duration(text)? {
        Duration::ZERO => Err("give 1ms or more"),
        duration if duration > 1000 * MAX_TIMEOUT => Err("give less than 1000 years"),
        duration => Ok(duration),
    }
}

pub fn address(text: &str) -> Result<String, &'static str> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_owned())
        }
        _ => Err("write HOST:PORT, such as 127.0.0.1:PORT for this machine"),
    }
}

pub fn node_name(text: &str) -> Result<String, Error> {
    check_name(text).map(|()| text.to_owned())
}

pub fn capacity(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&it| check_capacity(it).is_ok()).ok_or("give a positive number")
}

pub fn thread_count(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MAX_THREADS).contains(count));
    count.ok_or_else(|| format!("give a whole number from 1 to {MAX_THREADS}"))
}
