//! A command on keys: its operations, and how their outcomes make its reply.

use bytes::Bytes;
use ringkv_protocol::ProcessId;
use ringkv_protocol::format::{COLLECTION_RULES, Items, Kind, Op, Outcome, Refusal, Rules};
use ringkv_protocol::keyspace::kind_in;
use smallvec::SmallVec;

use super::elements::Layout;
use super::reply::{NOT_AN_INTEGER, OK, Reply, UNFITTING_OUTCOME, WRONG_TYPE};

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
    Sum,
    List,
    /// After the outcome of [`Op::Begin`].
    Transaction(Vec<Step>),
    /// For outcomes of which none is a refusal.
    With(Box<Shaper>),
}

type Shaper = dyn FnOnce(&mut dyn Iterator<Item = Outcome>) -> Reply + Send + Sync;

pub(super) enum Step {
    Known(Reply),
    Outcomes(usize, Shape),
}

impl Keyed {
    pub fn one(op: Op, shape: Shape) -> Self {
        Self::new(SmallVec::from_buf([op]), shape)
    }

    pub fn plain(op: Op) -> Self {
        Self::one(op, Shape::Plain)
    }

    pub fn with(op: Op, reply: impl FnOnce(Outcome) -> Reply + Send + Sync + 'static) -> Self {
        let shape = move |all: &mut dyn Iterator<Item = Outcome>| {
            all.next().map_or(UNFITTING_OUTCOME, reply)
        };
        Self::one(op, Shape::With(Box::new(shape)))
    }

    pub fn with_items(op: Op, reply: impl FnOnce(Items) -> Reply + Send + Sync + 'static) -> Self {
        Self::with(op, |outcome| items_of(outcome).map_or_else(|error| error, reply))
    }

    pub fn elements(op: Op, layout: Layout) -> Self {
        Self::with_items(op, move |items| Reply::Elements(layout, items))
    }

    /// For a bad argument that Redis looks at only if the key is there, and of this type.
    pub fn error_unless_missing(key: &Bytes, kind: Kind, error: Reply, missing: Reply) -> Self {
        Self::with(Op::Type(key.clone()), move |outcome| match kind_in(&outcome) {
            None => missing,
            Some(found) if found == kind => error,
            Some(_) => WRONG_TYPE,
        })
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
        let shape = match self {
            Self::List => {
                let is_string = |it: &Outcome| *it != Outcome::Refused(Refusal::WrongType);
                return Reply::array(
                    outcomes.map(|it| if is_string(&it) { plain(it) } else { Reply::Nil }),
                );
            }
            Self::With(reply) => {
                let outcomes: SmallVec<[_; 1]> = outcomes.collect();
                let refusal =
                    |it: &Outcome| if let Outcome::Refused(why) = it { Some(*why) } else { None };
                let refusal = outcomes.iter().find_map(refusal);
                return refusal.map_or_else(|| reply(&mut outcomes.into_iter()), refused);
            }
            shape => shape,
        };
        match (shape, outcomes.next().map_or(UNFITTING_OUTCOME, plain)) {
            (_, refused @ (Reply::Error(_) | Reply::NilArray)) => refused,
            (Self::Ok, _) | (Self::OkOrNil, Reply::Integer(1)) => OK,
            (Self::OkOrNil, Reply::Integer(0)) => Reply::Nil,
            (Self::Type, Reply::Integer(code)) => {
                Reply::Status(kind_in(&Outcome::Integer(code)).map_or("none", Kind::name))
            }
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

pub(super) fn items_of(outcome: Outcome) -> Result<Items, Reply> {
    if let Outcome::Items(items) = outcome { Ok(items) } else { Err(UNFITTING_OUTCOME) }
}

pub(super) fn plain(outcome: Outcome) -> Reply {
    match outcome {
        Outcome::Value(value) => Reply::value(value),
        Outcome::Integer(number) => Reply::Integer(number),
        Outcome::Items(items) => Reply::Elements(Layout::List, items),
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
        Refusal::WrongType | Refusal::NotAString => return WRONG_TYPE,
        Refusal::FieldNotAnInteger => "ERR hash value is not an integer",
        Refusal::FieldNotAFloat => "ERR hash value is not a float",
        Refusal::NoSuchPlace => "ERR index out of range",
        Refusal::ScoreNotANumber => "ERR resulting score is not a number (NaN)",
        Refusal::IdTooSmall => {
            "ERR The ID specified in XADD is equal or smaller than the target stream top item"
        }
        Refusal::IdsExhausted => {
            "ERR The stream has exhausted the last possible ID, unable to add more items"
        }
        Refusal::LastIdBelowEntries => {
            "ERR The ID specified in XSETID is smaller than the target stream top item"
        }
        Refusal::LastIdBelowDeleted => {
            "ERR The ID specified in XSETID is smaller than current max_deleted_entry_id"
        }
        Refusal::AddedBelowLength => {
            "ERR The entries_added specified in XSETID is smaller than the target stream length"
        }
        Refusal::ReplyTooLong => {
            let most = Rules::NEWEST.reply_bytes;
            return Reply::error(format!(
                "ERR it would read over {most} bytes of one collection; take that in parts"
            ));
        }
        Refusal::TooManyElements => {
            let most = Rules::NEWEST.transaction_bytes;
            return Reply::error(format!(
                "ERR it would rewrite over {most} bytes of one collection; do that in parts"
            ));
        }
        Refusal::NameTooLong => {
            return Reply::error(format!(
                "ERR a field or member may have at most {} bytes",
                COLLECTION_RULES.name_bytes
            ));
        }
        Refusal::WatchedKeyChanged => return Reply::NilArray,
        Refusal::TransactionTooLarge => {
            let Rules { reply_bytes, transaction_bytes, .. } = Rules::NEWEST;
            return Reply::error(format!(
                "EXECABORT Transaction discarded because it reads more than {reply_bytes} \
                 bytes or rewrites more than {transaction_bytes}, or scans more than {} \
                 elements; split it",
                COLLECTION_RULES.transaction_rows
            ));
        }
    })
}
