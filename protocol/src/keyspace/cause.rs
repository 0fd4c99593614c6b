//! The name that Redis has for the event of each write. The history keeps it for notifications.

use crate::format::{End, Expiry, HashOp, ListOp, Op, SetOp, SortedOp, Span, StreamOp};

impl Op {
    /// A name has a second after a space if Redis sends two. It is empty if Redis sends none.
    pub(super) fn cause(&self) -> &'static str {
        match self {
            Self::Store { ttl_millis: Some(_), .. }
            | Self::Set { expiry: Expiry::After(_) | Expiry::At(_), .. } => "set expire",
            Self::Store { .. }
            | Self::Set { .. }
            | Self::CompareAndSwap { .. }
            | Self::SetAllIfAbsent { .. } => "set",
            Self::Delete { .. } | Self::Remove { .. } | Self::Take(_) => "del",
            Self::Append { .. } => "append",
            Self::Overwrite { .. } => "setrange",
            Self::Add { .. } => "incrby",
            Self::AddFloat { .. } => "incrbyfloat",
            Self::Expire { expiry, .. } | Self::RetrieveAndExpire { expiry, .. } => match expiry {
                Expiry::Never => "persist",
                Expiry::Keep => "",
                Expiry::After(_) | Expiry::At(_) => "expire",
            },
            Self::Rename { .. } => "rename_to",
            Self::Copy { .. } => "copy_to",
            Self::Load(..) => "restore",
            Self::OnHash(_, HashOp::Set { .. }) => "hset",
            Self::OnHash(_, HashOp::Remove(_)) => "hdel",
            Self::OnHash(_, HashOp::Add { .. }) => "hincrby",
            Self::OnHash(_, HashOp::AddFloat { .. }) => "hincrbyfloat",
            Self::OnList(_, ListOp::Push { end: End::Front, .. }) => "lpush",
            Self::OnList(_, ListOp::Push { end: End::Back, .. }) => "rpush",
            Self::OnList(_, ListOp::Pop { end: End::Front, .. }) => "lpop",
            Self::OnList(_, ListOp::Pop { end: End::Back, .. }) => "rpop",
            Self::OnList(_, ListOp::Set { .. }) => "lset",
            Self::OnList(_, ListOp::Insert { .. }) => "linsert",
            Self::OnList(_, ListOp::Remove { .. }) => "lrem",
            Self::OnList(_, ListOp::Trim { .. }) => "ltrim",
            Self::OnSet(_, SetOp::Add(_)) => "sadd",
            Self::OnSet(_, SetOp::Remove(_)) => "srem",
            Self::OnSet(_, SetOp::Pop { .. }) => "spop",
            Self::OnSorted(_, SortedOp::Add { rule, .. }) if rule.increments => "zincr",
            Self::OnSorted(_, SortedOp::Add { .. }) => "zadd",
            Self::OnSorted(_, SortedOp::Remove(_)) => "zrem",
            Self::OnSorted(_, SortedOp::RemoveRange(Span::Ranks(..))) => "zremrangebyrank",
            Self::OnSorted(_, SortedOp::RemoveRange(Span::Scores(..))) => "zremrangebyscore",
            Self::OnSorted(_, SortedOp::RemoveRange(Span::Members(..))) => "zremrangebylex",
            Self::OnSorted(_, SortedOp::Pop { end: End::Front, .. }) => "zpopmin",
            Self::OnSorted(_, SortedOp::Pop { end: End::Back, .. }) => "zpopmax",
            Self::OnStream(_, StreamOp::Add { .. }) => "xadd",
            Self::OnStream(_, StreamOp::Remove(_)) => "xdel",
            Self::OnStream(_, StreamOp::Trim(_)) => "xtrim",
            Self::OnStream(_, StreamOp::SetState { .. }) => "xsetid",
            _ => "",
        }
    }
}
