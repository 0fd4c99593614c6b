//! Tells the controllers of new leaders, so that they send there what the old ones still owe.

use std::collections::BTreeSet;

use super::Context;
use crate::base::limits::ANNOUNCE_LEADERS_AFTER;
use crate::base::time::Moment;
use crate::format::Message;
use crate::{GroupId, PeerId};

#[derive(Default)]
pub(super) struct NewLeaders {
    groups: BTreeSet<GroupId>,
    pub due_at: Option<Moment>,
}

impl NewLeaders {
    pub fn add(&mut self, group: GroupId, now: Moment) {
        self.groups.insert(group);
        self.due_at.get_or_insert(now + ANNOUNCE_LEADERS_AFTER);
    }

    pub fn announce(&mut self, cx: &mut Context<'_>, me: PeerId) {
        if self.due_at.take_if(|at| *at <= cx.now).is_some() {
            let groups = Vec::from_iter(std::mem::take(&mut self.groups));
            for peer in cx.surroundings.linked().into_iter().chain([me]) {
                cx.send(peer, Message::Leads(groups.clone()));
            }
        }
    }
}
