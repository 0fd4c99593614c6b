//! Any bytes as a client's stream: parsed, turned into operations, run, and answered.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringkv_protocol::format::{Command, Keyspace, Version};
use ringkv_protocol::keyspace::Output;
use ringkv_protocol::storage::service::{Service, Stamp};
use ringkv_protocol::storage::table::Table;

use super::commands::{self, Run};
use super::glob::Glob;
use super::reply::{Answer, Protocol};
use super::request::parse_in_drips;

/// Panics on a fault.
pub fn run(stream: &[u8]) {
    let parsed = parse_in_drips(stream, stream.len().max(1));
    assert_eq!(parsed, parse_in_drips(stream, 1 + stream.len() % 7));
    let mut process = (Keyspace::default(), Table::new(Box::new(BTreeMap::new())));
    let newest = Command::SwitchRules(Version::NEWEST);
    assert!(process.0.apply(&mut process.1, Stamp { index: 0, wall: 0 }, newest).is_ok());
    for (index, arguments) in (1..).zip(parsed.0) {
        if let [_, pattern, key] = &arguments[..] {
            let _ = Glob::new(pattern).map(|glob| glob.matches(key));
        }
        let reply = answer(&mut process, Stamp { index, wall: 1000 * index }, &arguments);
        reply.unwrap_or_else(|error| error).encode(&mut Default::default(), Protocol::Resp3);
    }
}

fn answer((keyspace, table): &mut (Keyspace, Table), stamp: Stamp, arguments: &[Bytes]) -> Answer {
    let Run::Keyed(parse) = commands::resolve(arguments)?.run else { return Ok(super::reply::OK) };
    let keyed = parse(arguments)?;
    match keyspace.apply(table, stamp, Command::Ops(keyed.ops.into_vec())) {
        Ok(Output::Outcomes(outcomes)) => Ok(keyed.shape.reply(&mut outcomes.into_iter())),
        other => panic!("{other:?}"),
    }
}

#[test]
fn the_seeds_break_nothing_wherever_they_are_cut() {
    let seeds = include_bytes!("../../fuzz/seeds.resp");
    (0..=seeds.len()).for_each(|end| run(&seeds[..end]));
}
