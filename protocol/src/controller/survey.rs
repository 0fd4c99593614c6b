//! Asks every node for its report. It needs no majority, so it works when the ring does not.

use std::collections::{BTreeMap, BTreeSet};

use super::{Context, Controller, Done, report};
use crate::PeerId;
use crate::base::limits::{REPORT_PATIENCE, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Message, Report};

pub(super) struct Survey<T> {
    pub token: T,
    asked: BTreeSet<PeerId>,
    reports: BTreeMap<PeerId, Report>,
    /// Until then it waits for nodes to which the link is still being made.
    dialling_until: Option<Moment>,
    deadline: Moment,
}

impl<T> Survey<T> {
    pub fn new(token: T, now: Moment, deadline: Moment) -> Self {
        Self {
            token,
            asked: BTreeSet::new(),
            reports: BTreeMap::new(),
            dialling_until: Some(now + SILENT_AFTER),
            deadline: deadline.min(now + REPORT_PATIENCE),
        }
    }

    pub fn wake_at(&self) -> Moment {
        self.dialling_until.map_or(self.deadline, |until| until.min(self.deadline))
    }

    pub fn add(&mut self, from: PeerId, report: Report) {
        self.reports.insert(from, report);
    }

    pub fn ask_again(&mut self, node: PeerId) {
        self.asked.remove(&node);
    }
}

impl<T> Controller<T> {
    pub(super) fn tend_surveys(&mut self, cx: &mut Context<'_, T>) {
        let Some(directory) = &self.directory else { return };
        let (contacts, now) = (&self.contacts, cx.now);
        let mut questions = Vec::new();
        let is_over = |&call: &u64, survey: &mut Survey<T>| {
            survey.dialling_until.take_if(|until| *until <= now);
            let mut waits = false;
            for &node in directory.map.members.keys().filter(|it| !survey.reports.contains_key(it))
            {
                let usable = contacts.is_usable(node, now);
                if usable && survey.asked.insert(node) {
                    questions
                        .push((node, Message::WantReport { call, epoch: directory.map.epoch }));
                }
                let refused = directory.address(node).is_some_and(|it| contacts.has_failed(it));
                waits |= usable || (!refused && survey.dialling_until.is_some());
            }
            !waits || now >= survey.deadline
        };
        for (_, survey) in self.surveys.extract_if(.., is_over) {
            let result = match survey.reports.is_empty() {
                true => Err(contacts.why_unreachable()),
                false => Ok(Done::Status(Box::new(report::status(directory, &survey.reports)))),
            };
            cx.complete(survey.token, result);
        }
        questions.into_iter().for_each(|(node, message)| cx.send(node, message));
    }
}
