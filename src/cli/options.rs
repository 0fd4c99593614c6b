//! The flags that every controller verb takes.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ringkv::{Cookie, Error, Tls};

use super::parsing;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(about = None, long_about = None)]
pub struct Options {
    /// Nodes to reach the ring through [default: 127.0.0.1:7400]
    #[arg(long, global = true, display_order = 100, value_name = "ADDR")]
    #[arg(value_delimiter = ',', value_parser = parsing::address)]
    pub node: Vec<String>,
    /// Enter the ring at this storage process, and travel by fingers
    #[arg(long, global = true, display_order = 100, value_name = "PROCESS")]
    pub via: Option<u32>,
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    /// Give up after this long [default: 5s; for leave and wait, 30s without progress]
    #[arg(long, global = true, display_order = 100, value_name = "DURATION")]
    #[arg(value_parser = parsing::positive_duration)]
    pub timeout: Option<Duration>,
    /// The ring's secret [default: RINGKV_COOKIE, else RINGKV_COOKIE_FILE, else ~/.ringkv/cookie]
    #[arg(long, global = true, display_order = 100, value_name = "FILE")]
    pub cookie_file: Option<PathBuf>,
    /// Speak mutual TLS, with the certificates that `ringkv certs` made in this folder
    #[arg(long, global = true, display_order = 100, value_name = "DIR")]
    pub tls: Option<PathBuf>,
}

impl Options {
    /// Takes what a line of a script leaves unsaid from the flags of the whole run.
    pub fn or(&self, outer: &Self) -> Self {
        Self {
            node: if self.node.is_empty() { &outer.node } else { &self.node }.clone(),
            via: self.via.or(outer.via),
            json: self.json || outer.json,
            timeout: self.timeout.or(outer.timeout),
            cookie_file: self.cookie_file.clone().or_else(|| outer.cookie_file.clone()),
            tls: self.tls.clone().or_else(|| outer.tls.clone()),
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        if self.node.is_empty() { vec![DEFAULT_ADDRESS.into()] } else { self.node.clone() }
    }

    pub fn certificates(&self) -> Result<Option<Tls>, Error> {
        self.tls.as_ref().map(Tls::from_folder).transpose()
    }

    pub fn cookie(&self) -> Result<Cookie, Error> {
        self.cookie_file.as_ref().map_or_else(Cookie::from_environment, Cookie::from_existing_file)
    }
}
