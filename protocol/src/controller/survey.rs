//! Asks every node for its report. It needs no majority, so it works when the ring does not.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::{Context, Controller, Done, Feature, report};
use crate::base::limits::{REPORT_PATIENCE, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Ailment, Message, Program, Reply, Report, RingMap};
use crate::ring::directory::Directory;
use crate::{Error, PeerId};

pub(super) struct Survey<T> {
    pub token: T,
    wanted: Wanted,
    asked: BTreeSet<PeerId>,
    reports: BTreeMap<PeerId, Report>,
    details: BTreeMap<PeerId, Details>,
    /// Until then it waits for nodes to which the link is still being made.
    dialling_until: Option<Moment>,
    deadline: Moment,
}

#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Status,
    /// The map if the ring has this, or else the nodes that keep it from having it.
    Feature(Feature),
    /// Only those nodes, for a call that needed it.
    Refusal(Feature),
}

/// What a node says of itself beside its report.
pub(super) struct Details {
    pub program: Program,
    pub bytes_on_disk: Option<u64>,
    pub ailment: Option<Ailment>,
}

impl<T> Survey<T> {
    pub fn wake_at(&self) -> Moment {
        self.dialling_until.map_or(self.deadline, |until| until.min(self.deadline))
    }

    pub fn add(&mut self, from: PeerId, report: Report, details: Details) {
        self.details.insert(from, details);
        self.reports.insert(from, report);
    }

    pub fn ask_again(&mut self, node: PeerId) {
        self.asked.remove(&node);
    }
}

impl<T> Controller<T> {
    pub(super) fn start_survey(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        wanted: Wanted,
        deadline: Moment,
    ) {
        let Some(Directory { map, .. }) = &self.directory else {
            return cx
                .complete(token, Err(self.contacts.why_unreachable(self.directory.is_some())));
        };
        if matches!(wanted, Wanted::Feature(feature) if feature.since <= map.version) {
            return cx.complete(token, Ok(Done::Reply(Reply::Map(map.clone()))));
        }
        let survey = Survey {
            token,
            wanted,
            asked: BTreeSet::new(),
            reports: BTreeMap::new(),
            details: BTreeMap::new(),
            dialling_until: Some(cx.now + SILENT_AFTER),
            deadline: deadline.min(cx.now + REPORT_PATIENCE),
        };
        let id = self.new_id();
        self.surveys.insert(id, survey);
    }

    pub(super) fn tend_surveys(&mut self, cx: &mut Context<'_, T>) {
        let Some(directory) = self.directory.as_ref().filter(|_| !self.surveys.is_empty()) else {
            return;
        };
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
            let Survey { wanted, reports, details, .. } = &survey;
            let map = &directory.map;
            let result = match *wanted {
                _ if reports.is_empty() => Err(contacts.why_unreachable(true)),
                Wanted::Feature(feature) if feature.since <= map.version => {
                    Ok(Done::Reply(Reply::Map(map.clone())))
                }
                Wanted::Feature(feature) | Wanted::Refusal(feature) => {
                    Err(feature.refusal(map, details))
                }
                Wanted::Status => {
                    Ok(Done::Status(Box::new(report::status(directory, reports, details))))
                }
            };
            cx.complete(survey.token, result);
        }
        questions.into_iter().for_each(|(node, message)| cx.send(node, message));
    }
}

impl Feature {
    fn refusal(self, map: &RingMap, details: &BTreeMap<PeerId, Details>) -> Error {
        let Self { name, since } = self;
        let awaited = map.in_id_order().filter_map(|(node, member)| match details.get(&node) {
            None => Some(format!("{} (down)", member.name)),
            Some(it) => (it.program.version < since).then(|| member.name.clone()),
        });
        let need = format!("{name} needs ring version {since}, and the ring has {}", map.version);
        match awaited.format(", ").to_string() {
            nobody if nobody.is_empty() => Error::Unavailable {
                process: None,
                cause: format!("{need} until the map has risen; try again"),
            },
            names => Error::Refused(format!(
                "{need}; it waits for these nodes to run a newer ringkv: {names}"
            )),
        }
    }
}
