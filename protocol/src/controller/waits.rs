//! Clients that wait for keys. Each key's wait is a request that follows its leader, and is renewed
//! until it is woken or ended.

use std::collections::BTreeSet;

use bytes::Bytes;
use itertools::Itertools;

use super::calls::Caller;
use super::job::Job;
use super::{Context, Controller, Done};
use crate::base::limits::MAX_CALLS;
use crate::base::time::Moment;
use crate::format::{Message, Reply, Wait};
use crate::{Error, GroupId};

/// Each wait's id, with its calls.
pub(super) type Waits = BTreeSet<(u64, u64)>;

impl<T> Controller<T> {
    pub(super) fn start_wait(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        wait: Wait,
        deadline: Moment,
    ) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else {
            return cx
                .complete(token, Err(self.contacts.why_unreachable(self.directory.is_some())));
        };
        // Those who would wake them need calls too.
        let has_room = if self.waits.len() < MAX_CALLS / 2 { Ok(()) } else { Err(Error::Busy) };
        if let Err(error) = map.settings.check_key(&wait.key).and(has_room) {
            return cx.complete(token, Err(error));
        }
        let group = GroupId::Process(map.process_of(&wait.key));
        self.waits.insert((wait.id, self.next_call.wrapping_add(1)));
        let waited_at_deadline = wait.waited.saturating_add(deadline.saturating_sub(cx.now));
        let job = Job::Wait { wait: Box::new(wait), waited_at_deadline };
        self.start_job(cx, Caller::Outside(token), job, group, deadline);
    }

    /// If a leader does not hear of it, the wait or its turn lapses there.
    pub(super) fn end_wait(&mut self, cx: &mut Context<'_, T>, token: T, id: u64, keys: &[Bytes]) {
        let map = self.directory.as_ref().map(|directory| directory.map.clone());
        let mut groups = (map.iter())
            .flat_map(|map| keys.iter().map(|key| GroupId::Process(map.process_of(key))))
            .collect_vec();
        for (_, call) in self.waits.extract_if((id, 0)..=(id, u64::MAX), |_| true).collect_vec() {
            groups.extend(self.calls.get(&call).map(|pending| pending.group));
            self.finish(cx, call, Err(Error::Stopped));
        }
        for group in groups.into_iter().unique() {
            if let (GroupId::Process(process), Some(node)) = (group, self.likely_leader(group)) {
                cx.send(node, Message::EndWait(process, id));
            }
        }
        cx.complete(token, Ok(Done::Reply(Reply::Woken)));
    }
}
