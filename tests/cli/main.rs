//! The `ringkv` program, as its users meet it.

mod bad_input;
mod bootstrap;
mod certificates;
#[path = "../common/mod.rs"]
mod common;
mod examples;
mod fixtures;
mod http;
mod open_files;
mod pipes;
mod scripts;
mod security;
mod transactions;
mod verbs;
mod watch;
mod whole_ring;
