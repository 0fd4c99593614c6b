//! A node's way from starting to stopping, which costs its peers' callers nothing.

use std::collections::BTreeSet;

use super::{Context, Effect, Ending, Node};
use crate::base::limits::{CATCH_UP_PATIENCE, SILENT_AFTER, STOP_PATIENCE};
use crate::base::time::Moment;
use crate::format::{Phase, Summary};
use crate::{Error, PeerId, State};

pub(super) enum Life {
    Starting { ready_by: Moment },
    Serving,
    HandingOver { until: Moment },
    Closing { ending: Ending, until: Moment, released: BTreeSet<PeerId> },
    Finished,
}

impl Life {
    pub fn new(now: Moment) -> Self {
        Self::Starting { ready_by: now + CATCH_UP_PATIENCE }
    }

    pub fn phase(&self) -> Phase {
        match self {
            Self::Starting { .. } | Self::Serving => Phase::Serving,
            Self::HandingOver { .. } => Phase::HandingOver,
            Self::Closing { .. } | Self::Finished => Phase::Closing,
        }
    }

    /// Whether it waits for something that no input will announce.
    pub fn is_watching(&self) -> bool {
        !matches!(self, Self::Serving | Self::Finished)
    }

    pub fn release(&mut self, peer: PeerId) {
        if let Self::Closing { released, .. } = self {
            released.insert(peer);
        }
    }
}

impl Node {
    pub(super) fn stop(&mut self, cx: &Context<'_>) {
        if self.life.phase() == Phase::Serving {
            self.life = Life::HandingOver { until: cx.now + STOP_PATIENCE };
        }
    }

    pub(super) fn finish(&mut self, cx: &mut Context<'_>, ending: Result<Ending, Error>) {
        self.life = Life::Finished;
        cx.effects.push(Effect::Finish(ending));
    }

    fn close(&mut self, cx: &Context<'_>, ending: Ending) {
        // A peer that takes longer than this to answer is not listening.
        let until = cx.now + SILENT_AFTER;
        self.life = Life::Closing { ending, until, released: BTreeSet::new() };
    }

    pub(super) fn advance_life(&mut self, cx: &mut Context<'_>) {
        let map = &self.overlay.directory().map;
        let state = map.members.get(&self.me).map_or(State::Gone, |member| member.state);
        match self.life {
            Life::Closing { ending, until, ref released } => {
                let mut peers = cx.surroundings.linked().into_iter().chain([self.me]);
                if cx.now >= until || peers.all(|peer| released.contains(&peer)) {
                    self.finish(cx, Ok(ending));
                }
            }
            Life::Finished => {}
            // Its last replicas may still be read from.
            Life::Serving if state == State::Gone && !self.hosted.is_empty() => {}
            _ if state == State::Gone => {
                let evicted = map.evicted.contains(&self.me);
                self.close(cx, if evicted { Ending::Evicted } else { Ending::Left });
            }
            Life::Starting { ready_by } if state != State::Joining => {
                let caught_up = |it: Option<Summary>| it.is_some_and(|it| it.caught_up);
                if cx.now >= ready_by || self.summaries(cx).all(caught_up) {
                    self.life = Life::Serving;
                    cx.effects.push(Effect::Ready);
                }
            }
            Life::HandingOver { until } if cx.now >= until || self.has_handed_over(cx) => {
                self.close(cx, Ending::Stopped);
            }
            _ => {}
        }
    }

    /// Whether it leads nothing that another node could lead.
    fn has_handed_over(&self, cx: &Context<'_>) -> bool {
        let Some(view) = &self.published else { return true };
        let has_heir = |summary: &Summary| {
            let mut seats = view.plan(summary.group).seats.iter();
            seats.any(|it| {
                it.node != self.me && it.state == State::Available && view.is_staying(it.node)
            })
        };
        !self.summaries(cx).flatten().any(|it| (it.leads || it.owes_answers) && has_heir(&it))
    }
}
