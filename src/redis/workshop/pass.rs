//! One rehearsal of some jobs, on a thread of its own.

use std::sync::Arc;
use std::time::Instant;

use ringkv_lua::Stopped;
use ringkv_protocol::base::limits::{
    QUICK_SCRIPT_TIME, REDIS_BATCH_JOB_BYTES, REDIS_QUICK_REHEARSAL_BYTES, REDIS_REHEARSAL_BYTES,
    SCRIPT_TIME,
};
use ringkv_protocol::format::Topic;
use ringkv_protocol::keyspace::Rehearsal;

use super::fetcher::{Fetcher, wall};
use super::job::{Job, Part};
use super::stage::{Mishap, Stage};
use crate::redis::commands::Run;
use crate::redis::reply::{Reply, UNFITTING_OUTCOME};
use crate::redis::scripts::Seat;
use crate::redis::server::Server;

pub(super) struct Pass {
    pub server: Arc<Server>,
    pub fetcher: Fetcher,
    pub jobs: Vec<Arc<Job>>,
    pub may_guess: bool,
    pub is_long: bool,
}

#[derive(Default)]
pub(super) struct Passed {
    /// Those of the parts of each job that ran to its end. The batch may have been full before the last.
    pub replies: Vec<Vec<Reply>>,
    /// What befell the job after those. Its steps so far spoil the pass.
    pub mishap: Option<Mishap>,
    pub messages: Vec<Topic>,
    pub logged: Vec<(u8, String)>,
    /// The job and the part that are to give the number of a message's receivers, and that message.
    pub counts: Vec<(usize, usize, usize)>,
    /// Those of the replies and the messages.
    pub bytes: usize,
}

impl Pass {
    pub fn run(self, rehearsal: &mut Rehearsal, seat: &mut Seat) -> Passed {
        let most_bytes =
            if self.is_long { REDIS_REHEARSAL_BYTES } else { REDIS_QUICK_REHEARSAL_BYTES };
        rehearsal.begin(wall(), self.may_guess);
        rehearsal.limit_to(most_bytes);
        let (server, fetcher, began) = (&*self.server, &self.fetcher, Instant::now());
        let (messages, receivers, mut passed) = (Vec::new(), Default::default(), Passed::default());
        let mut stage = Stage {
            server,
            rehearsal,
            fetcher,
            messages,
            logged: Vec::new(),
            bytes: 0,
            most_bytes,
            receivers,
            mishap: None,
            deadline: began,
        };
        let before = stage.held();
        for job in &self.jobs {
            let deadline =
                Instant::now() + if self.is_long { SCRIPT_TIME } else { QUICK_SCRIPT_TIME };
            stage.deadline = deadline;
            let mut replies = Vec::with_capacity(job.parts.len());
            for part in &job.parts {
                let reply = match part {
                    Part::Known(reply) => reply.clone(),
                    Part::Command(command, arguments, script) => match (command.run, script) {
                        (Run::Script(call), Some(script)) => {
                            let run =
                                |engine| call.run(&mut stage, engine, script, arguments, deadline);
                            seat.engine().map_or_else(Ok, run).unwrap_or_else(|stopped| {
                                stage.mishap.get_or_insert(match stopped {
                                    Stopped::Time => Mishap::Time,
                                    Stopped::Memory | Stopped::Halted => Mishap::Memory,
                                });
                                UNFITTING_OUTCOME
                            })
                        }
                        (Run::Publish(topic), _) => {
                            passed.counts.push((
                                passed.replies.len(),
                                replies.len(),
                                stage.publish(topic(arguments)),
                            ));
                            Reply::Integer(0)
                        }
                        _ => stage.command(command, arguments).unwrap_or(UNFITTING_OUTCOME),
                    },
                };
                stage.bytes += reply.size();
                replies.push(reply);
                if stage.check_room(0).is_err() {
                    return Passed { mishap: stage.mishap, ..passed };
                }
            }
            passed.replies.push(replies);
            if stage.held().saturating_sub(before) >= REDIS_BATCH_JOB_BYTES
                || began.elapsed() >= QUICK_SCRIPT_TIME
            {
                break;
            }
        }
        Passed { messages: stage.messages, logged: stage.logged, bytes: stage.bytes, ..passed }
    }
}
