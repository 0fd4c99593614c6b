//! Every command. Dispatch and COMMAND read this table, and a test holds the manual to it.

use super::Run::{Alone, Control, Free, Keyed, Local, Pure};
use super::expiry::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::{Blocker, Command, KeyPositions, MoreKeys, Run, Shortcut};
use super::{
    client, cluster, expiry, hashes, info, introspection, keys, lists, pubsub, range, ring_wide,
    scripts, server, sets, sort, sorted_sets, streams, strings, transaction,
};

pub(super) const NONE: KeyPositions = (0, 0, 0);
pub(super) const ONE: KeyPositions = (1, 1, 1);
pub(super) const TWO: KeyPositions = (1, 2, 1);
pub(super) const ALL: KeyPositions = (1, -1, 1);
pub(super) const ALL_BUT_LAST: KeyPositions = (1, -2, 1);
/// That of a subcommand.
pub(super) const SECOND: KeyPositions = (2, 2, 1);
const PAIRS: KeyPositions = (1, -1, 2);

pub(super) const fn row(
    group: &'static str,
    name: &'static str,
    arity: i32,
    flags: &'static str,
    keys: KeyPositions,
    run: Run,
) -> Command {
    Command {
        name,
        arity,
        flags,
        keys,
        more_keys: MoreKeys::None,
        group,
        run,
        shortcut: None,
        block: None,
    }
}

impl Command {
    pub(super) const fn with_keys(self, more_keys: MoreKeys) -> Self {
        Self { more_keys, ..self }
    }

    pub(super) const fn or_directly(self, shortcut: Shortcut) -> Self {
        Self { shortcut: Some(shortcut), ..self }
    }

    pub(super) const fn blocking(self, block: Blocker) -> Self {
        Self { block: Some(block), ..self }
    }
}

/// Each type of collection has its commands in its own file.
pub(super) fn all() -> impl Iterator<Item = &'static Command> {
    static FAMILIES: [&[Command]; 8] = [
        COMMANDS,
        scripts::COMMANDS,
        hashes::COMMANDS,
        lists::COMMANDS,
        sorted_sets::COMMANDS,
        sets::COMMANDS,
        streams::COMMANDS,
        pubsub::COMMANDS,
    ];
    FAMILIES.iter().copied().flatten()
}

#[rustfmt::skip]
static COMMANDS: &[Command] = &[
    row("string", "get", 2, "readonly fast", ONE, Keyed(strings::get)),
    row("string", "set", -3, "write denyoom", ONE, Keyed(strings::set)),
    row("string", "incr", 2, "write denyoom fast", ONE, Keyed(|a| strings::add(a, 1))),
    row("string", "decr", 2, "write denyoom fast", ONE, Keyed(|a| strings::add(a, -1))),
    row("string", "incrby", 3, "write denyoom fast", ONE, Keyed(strings::incrby)),
    row("string", "decrby", 3, "write denyoom fast", ONE, Keyed(strings::decrby)),
    row("string", "incrbyfloat", 3, "write denyoom fast", ONE, Keyed(strings::incrbyfloat)),
    row("string", "mget", -2, "readonly fast", ALL, Keyed(strings::mget)),
    row("string", "mset", -3, "write denyoom", PAIRS, Keyed(strings::mset)),
    row("string", "msetnx", -3, "write denyoom", PAIRS, Keyed(strings::msetnx)),
    row("string", "setnx", 3, "write denyoom fast", ONE, Keyed(strings::setnx)),
    row("string", "setex", 4, "write denyoom", ONE, Keyed(|a| strings::setex(a, Seconds))),
    row("string", "psetex", 4, "write denyoom", ONE, Keyed(|a| strings::setex(a, Millis))),
    row("string", "getset", 3, "write denyoom fast", ONE, Keyed(strings::getset)),
    row("string", "getdel", 2, "write fast", ONE, Keyed(strings::getdel)),
    row("string", "getex", -2, "write fast", ONE, Keyed(strings::getex)),
    row("string", "delifeq", 3, "write fast", ONE, Keyed(strings::delifeq)),
    row("string", "append", 3, "write denyoom fast", ONE, Keyed(strings::append)),
    row("string", "strlen", 2, "readonly fast", ONE, Keyed(strings::strlen)),
    row("string", "getrange", 4, "readonly", ONE, Keyed(strings::getrange)),
    row("string", "substr", 4, "readonly", ONE, Keyed(strings::getrange)),
    row("string", "setrange", 4, "write denyoom", ONE, Keyed(strings::setrange)),

    row("keyspace", "del", -2, "write", ALL, Keyed(keys::del)),
    row("keyspace", "unlink", -2, "write fast", ALL, Keyed(keys::del)),
    row("keyspace", "exists", -2, "readonly fast", ALL, Keyed(keys::exists)),
    row("keyspace", "touch", -2, "readonly fast", ALL, Keyed(keys::exists)),
    row("keyspace", "type", 2, "readonly fast", ONE, Keyed(keys::type_of)),
    row("keyspace", "object|encoding", 3, "readonly", SECOND, Keyed(keys::encoding)),
    row("keyspace", "object|help", 2, "", NONE, Local(introspection::help)),
    row("keyspace", "rename", 3, "write", TWO, Keyed(keys::rename)),
    row("keyspace", "renamenx", 3, "write fast", TWO, Keyed(keys::renamenx)),
    row("keyspace", "copy", -3, "write denyoom", TWO, Keyed(keys::copy)),
    row("keyspace", "expire", -3, "write fast", ONE, Keyed(|a| expiry::expire(a, Seconds))),
    row("keyspace", "pexpire", -3, "write fast", ONE, Keyed(|a| expiry::expire(a, Millis))),
    row("keyspace", "expireat", -3, "write fast", ONE, Keyed(|a| expiry::expire(a, UnixSeconds))),
    row("keyspace", "pexpireat", -3, "write fast", ONE, Keyed(|a| expiry::expire(a, UnixMillis))),
    row("keyspace", "persist", 2, "write fast", ONE, Keyed(expiry::persist)),
    row("keyspace", "ttl", 2, "readonly fast", ONE, Keyed(|a| expiry::deadline(a, Seconds))),
    row("keyspace", "pttl", 2, "readonly fast", ONE, Keyed(|a| expiry::deadline(a, Millis))),
    row("keyspace", "expiretime", 2, "readonly fast", ONE, Keyed(|a| expiry::deadline(a, UnixSeconds))),
    row("keyspace", "pexpiretime", 2, "readonly fast", ONE, Keyed(|a| expiry::deadline(a, UnixMillis))),
    row("keyspace", "sort", -2, "write denyoom", ONE, Run::Composed(|s, a| sort::run(s, a, true))),
    row("keyspace", "sort_ro", -2, "readonly", ONE, Run::Composed(|s, a| sort::run(s, a, false))),
    row("keyspace", "scan", -2, "readonly", NONE, Alone(|s, a| Box::pin(ring_wide::scan(s, a)))),
    row("keyspace", "keys", 2, "readonly", NONE, Alone(|s, a| Box::pin(ring_wide::keys(s, a)))),
    row("keyspace", "randomkey", 1, "readonly", NONE, Alone(|s, _| Box::pin(ring_wide::randomkey(s)))),
    row("keyspace", "dbsize", 1, "readonly", NONE, Alone(|s, _| Box::pin(ring_wide::dbsize(s)))),
    row("keyspace", "firstkey", 1, "readonly", NONE, Alone(|s, _| Box::pin(ring_wide::firstkey(s)))),
    row("keyspace", "lastkey", 1, "readonly", NONE, Alone(|s, _| Box::pin(ring_wide::lastkey(s)))),
    row("keyspace", "range", -1, "readonly", NONE, Alone(|s, a| Box::pin(range::range(s, a)))),
    row("keyspace", "flushdb", -1, "write", NONE, Alone(|s, a| Box::pin(ring_wide::flush(s, a)))),
    row("keyspace", "flushall", -1, "write", NONE, Alone(|s, a| Box::pin(ring_wide::flush(s, a)))),

    row("transaction", "multi", 1, "fast", NONE, Control(transaction::multi)),
    row("transaction", "exec", 1, "", NONE, Control(transaction::exec)),
    row("transaction", "discard", 1, "fast", NONE, Control(transaction::discard)),
    row("transaction", "watch", -2, "fast", ALL, Control(transaction::watch)),
    row("transaction", "unwatch", 1, "fast", NONE, Local(transaction::unwatch)),

    row("connection", "ping", -1, "fast", NONE, Free(client::ping)),
    row("connection", "echo", 2, "fast", NONE, Free(client::echo)),
    row("connection", "hello", -1, "fast", NONE, Local(client::hello)),
    row("connection", "auth", -2, "fast", NONE, Local(client::auth)),
    row("connection", "select", 2, "fast", NONE, Free(client::select)),
    row("connection", "reset", 1, "fast", NONE, Control(client::reset)),
    row("connection", "quit", -1, "fast", NONE, Control(client::quit)),
    row("connection", "client|id", 2, "", NONE, Pure(client::id)),
    row("connection", "client|getname", 2, "", NONE, Pure(client::getname)),
    row("connection", "client|setname", 3, "", NONE, Local(client::setname)),
    row("connection", "client|setinfo", 4, "", NONE, Local(client::setinfo)),
    row("connection", "client|info", 2, "", NONE, Local(client::info)),
    row("connection", "client|list", 2, "", NONE, Local(client::list)),
    row("connection", "client|help", 2, "", NONE, Local(introspection::help)),

    row("server", "time", 1, "fast", NONE, Free(server::time)),
    row("server", "info", -1, "", NONE, Alone(|s, a| Box::pin(info::info(s, a)))),
    row("server", "memory|usage", -3, "readonly", SECOND, Keyed(keys::memory_usage)),
    row("server", "memory|help", 2, "", NONE, Local(introspection::help)),
    row("server", "config|get", -3, "", NONE, Alone(|s, a| Box::pin(server::config_get(s, a)))),
    row("server", "config|set", -4, "", NONE, Alone(|s, a| Box::pin(server::config_set(s, a)))),
    row("server", "config|help", 2, "", NONE, Local(introspection::help)),
    row("server", "command", -1, "", NONE, Local(introspection::info)),
    row("server", "command|info", -2, "", NONE, Local(introspection::info)),
    row("server", "command|count", 2, "", NONE, Pure(introspection::count)),
    row("server", "command|list", 2, "", NONE, Local(introspection::list)),
    row("server", "command|docs", -2, "", NONE, Local(introspection::docs)),
    row("server", "command|getkeys", -3, "", NONE, Local(introspection::getkeys)),
    row("server", "command|help", 2, "", NONE, Local(introspection::help)),

    row("cluster", "cluster|slots", 2, "", NONE, Alone(|s, _| Box::pin(cluster::slots(s)))),
    row("cluster", "cluster|shards", 2, "", NONE, Alone(|s, _| Box::pin(cluster::shards(s)))),
    row("cluster", "cluster|nodes", 2, "", NONE, Alone(|s, _| Box::pin(cluster::nodes(s)))),
    row("cluster", "cluster|info", 2, "", NONE, Alone(|s, _| Box::pin(cluster::info(s)))),
    row("cluster", "cluster|keyslot", 3, "", NONE, Pure(cluster::keyslot)),
    row("cluster", "cluster|myid", 2, "", NONE, Pure(cluster::myid)),
    row("cluster", "cluster|help", 2, "", NONE, Local(introspection::help)),
    row("cluster", "readonly", 1, "fast", NONE, Pure(cluster::read_mode)),
    row("cluster", "readwrite", 1, "fast", NONE, Pure(cluster::read_mode)),
    row("cluster", "asking", 1, "fast", NONE, Local(cluster::asking)),
];
