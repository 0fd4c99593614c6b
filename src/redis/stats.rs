//! What a port counts for INFO.

use std::mem::take;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ringkv_protocol::format::{NamedOp, Op, Outcome};

#[derive(Default)]
pub(super) struct Stats {
    pub connections: AtomicU64,
    pub rejected_connections: AtomicU64,
    pub commands: AtomicU64,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

/// A connection's own counts, so that its threads meet at [`Stats`] once in a turn.
#[derive(Default)]
pub(super) struct Lookups {
    hits: u64,
    misses: u64,
}

/// How to tell from an operation's outcome that it found nothing.
#[derive(Clone, Copy)]
pub(super) enum Lookup {
    /// It writes, or has no key.
    NotCounted,
    /// Only by nil, or a lack of elements.
    Plain,
    /// Also by this number.
    Number(i8),
}

impl Lookup {
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Retrieve { .. } | Op::RetrieveAndExpire { .. } => Self::Plain,
            Op::Exists { .. } | Op::Type(_) | Op::Length { .. } | Op::Elements(..) => {
                Self::Number(0)
            }
            Op::OnNamed(_, _, NamedOp::Measure(_)) => Self::Number(-1),
            Op::Deadline { .. } => Self::Number(-2),
            Op::Begin { .. } | Op::Expect { .. } | Op::Slice { .. } => Self::NotCounted,
            _ if op.writes() || op.keys().next().is_none() => Self::NotCounted,
            _ => Self::Plain,
        }
    }
}

impl Lookups {
    pub fn count(&mut self, lookup: Lookup, outcome: &Outcome) {
        let is_miss = match (lookup, outcome) {
            (Lookup::NotCounted, _) | (_, Outcome::Refused(_)) => return,
            (_, Outcome::Value(value)) => value.is_none(),
            (_, Outcome::Items(items)) => items.options().all(|it| it.is_none()),
            (Lookup::Number(none), Outcome::Integer(number)) => *number == i64::from(none),
            _ => false,
        };
        *(if is_miss { &mut self.misses } else { &mut self.hits }) += 1;
    }
}

impl Stats {
    /// Leaves the connection's counts at zero.
    pub fn take_from(&self, commands: &mut u64, Lookups { hits, misses }: &mut Lookups) {
        for (total, own) in [(&self.commands, commands), (&self.hits, hits), (&self.misses, misses)]
        {
            if *own > 0 {
                total.fetch_add(take(own), Relaxed);
            }
        }
    }
}
