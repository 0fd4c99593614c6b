//! The `ringkv` program, as its users meet it.

mod bad_input;
#[path = "../common/mod.rs"]
mod common;
mod examples;
mod scripts;
mod verbs;
mod whole_ring;
