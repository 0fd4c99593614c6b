//! What a controller asks of one group.

use std::time::Duration;

use super::Call;
use super::session::Numbered;
use crate::format::{
    Admin, COORDINATOR, Keyed, Look, Once, Op, Prepare, Question, Rank, RingMap, Visit, Wait,
    WatchWork, Work,
};
use crate::keyspace::OP_OVERHEAD;
use crate::{Error, GroupId, PeerId, ProcessId};

/// Without `via`, it enters the ring at the group that it is for.
pub(super) enum Job {
    Keyed {
        ops: Vec<Op>,
        via: Option<ProcessId>,
        writes: bool,
        is_shared: bool,
    },
    Question {
        question: Question,
        via: Option<ProcessId>,
    },
    Cut {
        question: Question,
        via: Option<ProcessId>,
    },
    Visit {
        visit: Box<Visit>,
        via: Option<ProcessId>,
    },
    LetGo {
        proof: u64,
    },
    Admin(Admin),
    Look(Box<Look>),
    /// It keeps its number through all attempts, since the other parts have the same.
    Prepare {
        prepare: Box<Prepare>,
        rank: Rank,
        numbered: Numbered,
    },
    Wait {
        wait: Box<Wait>,
        waited_at_deadline: Duration,
    },
    Watch(Box<WatchWork>),
}

impl Job {
    pub fn new(call: Call, map: &RingMap) -> Result<(Self, GroupId), Error> {
        let checked = |process: Option<ProcessId>| {
            process.map(|it| map.settings.check_process(it).map(|()| it)).transpose()
        };
        if let Call::Question { question: Question::Range(range), .. }
        | Call::Cut { question: Question::Range(range), .. } = &call
        {
            range.check()?;
        }
        let keyed = |ops: Vec<Op>, owner, via, is_shared| {
            map.settings.check_ops(&ops)?;
            let by_key = || ops.iter().find_map(Op::place).map(|key| map.process_of(key));
            let owner = checked(owner)?.or_else(by_key).unwrap_or(0);
            let (via, writes) = (checked(via)?, ops.iter().any(Op::writes));
            Ok((Self::Keyed { ops, via, writes, is_shared }, GroupId::Process(owner)))
        };
        match call {
            Call::Keyed { ops, owner, via } => keyed(ops, owner, via, false),
            Call::Shared { ops, owner } => keyed(ops, owner, None, true),
            Call::Question { question, via } => {
                Ok((Self::Question { question, via }, GroupId::Process(checked(via)?.unwrap_or(0))))
            }
            Call::Cut { question, via } => {
                Ok((Self::Cut { question, via: checked(via)? }, GroupId::Process(COORDINATOR)))
            }
            Call::Admin(admin) => Ok((Self::Admin(admin), GroupId::Map)),
            Call::Connect
            | Call::Bootstrap(_)
            | Call::Status
            | Call::Require(_)
            | Call::Scan(..)
            | Call::Watch(..)
            | Call::Wait(_)
            | Call::EndWait { .. }
            | Call::Announce(_)
            | Call::Transact(_) => Err(Error::Invalid("this call is not a request".into())),
        }
    }

    pub fn via(&self) -> Option<ProcessId> {
        match *self {
            Self::Keyed { via, .. }
            | Self::Question { via, .. }
            | Self::Cut { via, .. }
            | Self::Visit { via, .. } => via,
            Self::LetGo { .. }
            | Self::Admin(_)
            | Self::Look(_)
            | Self::Prepare { .. }
            | Self::Watch(_)
            | Self::Wait { .. } => None,
        }
    }

    /// Whether it is for whichever process owns its key.
    pub fn follows_its_key(&self) -> bool {
        match self {
            Self::Watch(work) => matches!(**work, WatchWork::Open { .. }),
            _ => matches!(self, Self::Keyed { .. } | Self::Visit { .. } | Self::Wait { .. }),
        }
    }

    /// The process that an ordered ring's map names for it.
    pub fn owner_by(&self, map: &RingMap) -> Option<ProcessId> {
        let intervals = map.intervals.as_ref()?;
        match self {
            Self::Keyed { ops, .. } => {
                ops.iter().find_map(Op::place).map(|key| intervals.owner(key))
            }
            Self::Wait { wait, .. } => Some(intervals.owner(&wait.key)),
            Self::Watch(work) if let WatchWork::Open { interval, .. } = &**work => {
                Some(intervals.owner(&interval.start))
            }
            Self::Visit { visit, .. } if visit.unless_undecided.is_none() => {
                Some(intervals.first_of(&visit.rest))
            }
            _ => None,
        }
    }

    pub fn is_keyed(&self) -> bool {
        matches!(self, Self::Keyed { .. })
    }

    /// Whether silence is no sign of a failure.
    pub fn is_wait(&self) -> bool {
        match self {
            Self::Watch(work) => matches!(**work, WatchWork::Follow(_)),
            _ => matches!(self, Self::Wait { .. }),
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Keyed { is_shared: true, .. })
    }

    /// That of a part of a transaction.
    pub fn number(&self) -> Option<Numbered> {
        if let Self::Prepare { numbered, .. } = *self { Some(numbered) } else { None }
    }

    /// Whether it may be sent again without a number.
    pub fn is_safe_to_repeat(&self) -> bool {
        !matches!(self, Self::Keyed { writes: true, .. } | Self::Prepare { .. })
    }

    pub fn changes_something(&self) -> bool {
        match self {
            Self::Keyed { writes, .. } => *writes,
            Self::Prepare { .. } => true,
            Self::Admin(admin) => *admin != Admin::Read,
            _ => false,
        }
    }

    pub fn size(&self) -> usize {
        let (ops, keys) = match self {
            Self::Keyed { ops, .. } => (ops, 0),
            Self::Look(look) => {
                (&look.ops, look.keys.iter().map(|it| OP_OVERHEAD + it.0.len()).sum())
            }
            Self::Prepare { prepare, .. } => {
                (&prepare.ops, prepare.premises.iter().map(|it| OP_OVERHEAD + it.0.len()).sum())
            }
            Self::Wait { wait, .. } => return wait.key.len(),
            Self::Watch(work) if let WatchWork::Open { interval, .. } = &**work => {
                return interval.weight();
            }
            _ => return 0,
        };
        keys + ops.iter().map(Op::size).sum::<usize>()
    }

    /// One attempt, at the group whose leader is taken to be on the node `leader`.
    pub fn work(
        &self,
        group: GroupId,
        leader: PeerId,
        patience: Duration,
        once: Option<Once>,
    ) -> Work {
        let owner = if let GroupId::Process(process) = group { process } else { 0 };
        match self {
            Self::Keyed { ops, .. } => {
                Keyed { ops: ops.clone(), owner, leader, path: Vec::new() }.into_work(once)
            }
            Self::Question { question, .. } => {
                Work::Question { question: question.clone(), patience }
            }
            Self::Cut { question, .. } => {
                Work::Cut { question: question.clone(), patience, leader }
            }
            Self::Visit { visit, .. } => Work::Visit { visit: visit.clone(), owner, leader },
            &Self::LetGo { proof } => Work::LetGo { proof },
            Self::Admin(admin) => Work::Admin(admin.clone()),
            Self::Look(look) => Work::Look(look.clone()),
            Self::Watch(work) => Work::Watch(work.clone()),
            Self::Wait { wait, waited_at_deadline } => {
                let waited = waited_at_deadline.saturating_sub(patience);
                Work::Wait(Box::new(Wait { waited, ..Wait::clone(wait) }))
            }
            Self::Prepare { prepare, rank, .. } => {
                let (tag, is_repeat) =
                    once.map_or((prepare.tag, true), |it| (it.tag, it.is_repeat));
                let prepare = Box::new(Prepare { tag, ..Prepare::clone(prepare) });
                Work::Prepare { prepare, rank: *rank, is_repeat }
            }
        }
    }
}
