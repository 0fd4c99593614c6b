//! What replicas of one group say to each other, in our own types: no protobuf is read off a socket.

use bytes::Bytes;
use raft::eraftpb::{self, EntryType, MessageType};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Checkpoint, Row};
use crate::ReplicaId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packet {
    pub(crate) from: ReplicaId,
    pub(crate) to: ReplicaId,
    pub(crate) term: u64,
    /// The index of the sender's latest durable checkpoint.
    pub(crate) durable: u64,
    /// The sender's commit index. Raft tells a follower no more of it than the follower has.
    pub(crate) commit: u64,
    pub(crate) held_by_all: u64,
    pub(crate) body: Body,
}

impl Packet {
    /// What it says, in a word or two, for traces.
    pub fn kind(&self) -> &'static str {
        match &self.body {
            Body::Raft(message) => match (KINDS.get(usize::from(message.kind)), message.reject) {
                (Some(MessageType::MsgAppend), _) => "append",
                (Some(MessageType::MsgAppendResponse), false) => "appended",
                (Some(MessageType::MsgAppendResponse), true) => "append refused",
                (Some(MessageType::MsgHeartbeat), _) => "ping",
                (Some(MessageType::MsgHeartbeatResponse), _) => "pong",
                (Some(MessageType::MsgRequestPreVote), _) => "pre-vote?",
                (Some(MessageType::MsgRequestPreVoteResponse), false) => "pre-vote",
                (Some(MessageType::MsgRequestPreVoteResponse), true) => "pre-vote refused",
                (Some(MessageType::MsgRequestVote), _) => "vote?",
                (Some(MessageType::MsgRequestVoteResponse), false) => "vote",
                (Some(MessageType::MsgRequestVoteResponse), true) => "vote refused",
                (Some(MessageType::MsgTimeoutNow), _) => "take over",
                _ => "unknown",
            },
            Body::Quiet { .. } => "quiet",
            Body::Wake => "wake",
            Body::Durable => "durable",
            Body::Chunk(_) => "chunk",
            Body::ChunkTaken { .. } => "chunk taken",
            Body::Strained(true) => "strained",
            Body::Strained(false) => "eased",
            Body::Resigned => "resigned",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    Raft(RaftMessage),
    /// From the leader: expect no more heartbeats.
    Quiet {
        commit: u64,
    },
    /// To whoever leads: send a heartbeat.
    Wake,
    /// Only carries the packet's `durable`.
    Durable,
    Chunk(Box<Chunk>),
    /// `next` is the chunk that the receiver wants, or `None` if it wants no more of this copy.
    ChunkTaken {
        copy: u64,
        next: Option<u64>,
    },
    /// From a follower: whether the leader should hold new writes back for its sake.
    Strained(bool),
    /// From the leader: it has stepped down, and so holds no lease.
    Resigned,
}

/// A piece of a leader's whole table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub copy: u64,
    pub number: u64,
    pub rows: Vec<Row>,
    /// Set on the last chunk.
    pub checkpoint: Option<Checkpoint>,
}

/// The Raft messages that cross the network. A message's kind is its place in this list.
const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RaftMessage {
    pub(crate) kind: u8,
    pub(crate) term: u64,
    pub(crate) log_term: u64,
    pub(crate) index: u64,
    pub(crate) commit: u64,
    pub(crate) commit_term: u64,
    pub(crate) reject: bool,
    pub(crate) reject_hint: u64,
    pub(crate) context: Bytes,
    /// They follow `index` without a gap.
    pub(crate) entries: SmallVec<[(u64, Payload); 1]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Payload {
    Commands(Bytes),
    Change(Bytes),
}

impl Payload {
    pub fn into_entry(self, term: u64, index: u64) -> eraftpb::Entry {
        let plain = eraftpb::Entry { term, index, ..Default::default() };
        match self {
            Self::Commands(data) => eraftpb::Entry { data, ..plain },
            Self::Change(context) => {
                eraftpb::Entry { entry_type: EntryType::EntryConfChangeV2, context, ..plain }
            }
        }
    }
}

impl RaftMessage {
    /// No replica takes one of a type that does not cross the network.
    pub fn new(message_type: MessageType, term: u64, index: u64, commit: u64) -> Self {
        let kind = KINDS.iter().position(|&kind| kind == message_type).unwrap_or(KINDS.len()) as u8;
        Self { kind, term, index, commit, ..Self::default() }
    }

    pub fn message_type(&self) -> Option<MessageType> {
        KINDS.get(usize::from(self.kind)).copied()
    }

    pub fn from_raft(message: eraftpb::Message) -> Option<Self> {
        let entry = |entry: eraftpb::Entry| match entry.entry_type {
            EntryType::EntryNormal => (entry.term, Payload::Commands(entry.data)),
            _ => (entry.term, Payload::Change(entry.context)),
        };
        Some(Self {
            kind: KINDS.iter().position(|&kind| kind == message.msg_type)? as u8,
            term: message.term,
            log_term: message.log_term,
            index: message.index,
            commit: message.commit,
            commit_term: message.commit_term,
            reject: message.reject,
            reject_hint: message.reject_hint,
            context: message.context,
            entries: message.entries.into_iter().map(entry).collect(),
        })
    }

    /// Gives `None` for what no replica sends. Raft would take term 0 for a local command.
    pub fn into_raft(self, from: ReplicaId, to: ReplicaId) -> Option<eraftpb::Message> {
        let first = self.index.checked_add(1)?;
        let end = first.checked_add(self.entries.len() as u64)?;
        let entry = |(index, (term, payload)): (_, (_, Payload))| payload.into_entry(term, index);
        Some(eraftpb::Message {
            msg_type: self.message_type()?,
            from,
            to,
            term: Some(self.term).filter(|&term| term > 0)?,
            log_term: self.log_term,
            index: self.index,
            commit: self.commit,
            commit_term: self.commit_term,
            reject: self.reject,
            reject_hint: self.reject_hint,
            context: self.context,
            entries: (first..end).zip(self.entries).map(entry).collect(),
            ..Default::default()
        })
    }
}
