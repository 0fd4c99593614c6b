//! A command on keys: its operations, and how their outcomes make its reply.

use ringkv_protocol::ProcessId;
use ringkv_protocol::format::{Op, Outcome, Refusal, Rules};
use smallvec::SmallVec;

use super::reply::{NOT_AN_INTEGER, OK, Reply, UNFITTING_OUTCOME};

pub(super) struct Keyed {
    pub ops: SmallVec<[Op; 1]>,
    pub shape: Shape,
    /// That of its first key, if that has been worked out and never changes.
    pub process: Option<ProcessId>,
}

pub(super) enum Shape {
    /// The outcome as it is.
    Plain,
    Ok,
    OkOrNil,
    Type,
    /// Milliseconds, rounded to seconds.
    Seconds,
    /// This error, unless the key is missing.
    ErrorOrNil(Box<Reply>),
    Sum,
    List,
    /// After the outcome of [`Op::Begin`].
    Transaction(Vec<Step>),
}

pub(super) enum Step {
    Known(Reply),
    Outcomes(usize, Shape),
}

impl Keyed {
    pub fn one(op: Op, shape: Shape) -> Self {
        Self::new(SmallVec::from_buf([op]), shape)
    }

    pub fn new(ops: SmallVec<[Op; 1]>, shape: Shape) -> Self {
        Self { ops, shape, process: None }
    }

    /// Whether it can go key by key, on a ring that is too old for transactions.
    pub fn is_divisible(&self) -> bool {
        matches!(self.shape, Shape::Sum | Shape::List)
    }
}

impl Shape {
    pub fn reply(self, outcomes: &mut dyn Iterator<Item = Outcome>) -> Reply {
        if let Self::List = self {
            return Reply::array(outcomes.map(plain));
        }
        match (self, outcomes.next().map_or(UNFITTING_OUTCOME, plain)) {
            (_, refused @ (Reply::Error(_) | Reply::NilArray)) => refused,
            (Self::Ok, _) | (Self::OkOrNil, Reply::Integer(1)) => OK,
            (Self::OkOrNil | Self::ErrorOrNil(_), Reply::Integer(0)) => Reply::Nil,
            (Self::ErrorOrNil(error), _) => *error,
            (Self::Type, Reply::Integer(0)) => Reply::Status("none"),
            (Self::Type, _) => Reply::Status("string"),
            (Self::Seconds, Reply::Integer(millis @ 0..)) => {
                Reply::Integer(millis / 1000 + i64::from(millis % 1000 >= 500))
            }
            (Self::Sum, Reply::Integer(first)) => Reply::Integer(
                first + outcomes.filter(|it| *it == Outcome::Integer(1)).count() as i64,
            ),
            (Self::Transaction(steps), _) => {
                Reply::array(steps.into_iter().map(|step| match step {
                    Step::Known(reply) => reply,
                    Step::Outcomes(count, shape) => {
                        let own: Vec<_> = (&mut *outcomes).take(count).collect();
                        shape.reply(&mut own.into_iter())
                    }
                }))
            }
            (_, reply) => reply,
        }
    }
}

fn plain(outcome: Outcome) -> Reply {
    match outcome {
        Outcome::Value(value) => Reply::value(value),
        Outcome::Integer(number) => Reply::Integer(number),
        Outcome::Page(_) => UNFITTING_OUTCOME,
        Outcome::Refused(refusal) => refused(refusal),
    }
}

pub(super) fn refused(refusal: Refusal) -> Reply {
    Reply::fixed_error(match refusal {
        Refusal::NotAnInteger => return NOT_AN_INTEGER,
        Refusal::Overflow => "ERR increment or decrement would overflow",
        Refusal::NotAFloat => "ERR value is not a valid float",
        Refusal::NotFinite => "ERR increment would produce NaN or Infinity",
        Refusal::ValueTooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        Refusal::NoSuchKey => "ERR no such key",
        Refusal::Elsewhere | Refusal::NotAsExpected => return UNFITTING_OUTCOME,
        Refusal::WatchedKeyChanged => return Reply::NilArray,
        Refusal::TransactionTooLarge => {
            let Rules { reply_bytes, transaction_bytes, .. } = Rules::NEWEST;
            return Reply::error(format!(
                "EXECABORT Transaction discarded because it reads more than {reply_bytes} \
                 bytes or rewrites more than {transaction_bytes}; split it"
            ));
        }
    })
}
