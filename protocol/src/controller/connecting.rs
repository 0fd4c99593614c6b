//! The calls that wait until the ring is found.

use super::bootstrap::Bootstrap;
use super::{Context, Controller, Done};
use crate::Error;
use crate::base::time::Moment;
use crate::format::Reply;

impl<T> Controller<T> {
    pub(super) fn tend_connecting(&mut self, cx: &mut Context<'_, T>) {
        self.bootstrap.iter_mut().for_each(|it| it.tend(cx, &self.contacts));
        if self.connecting.is_empty() {
            return;
        }
        let map = self.directory.as_ref().filter(|_| self.contacts.reached_a_seed());
        let is_chosen = self.bootstrap.as_ref().map(Bootstrap::is_chosen);
        let settled =
            map.is_some() || is_chosen.unwrap_or_else(|| self.contacts.all_seeds_failed());
        let now = cx.now;
        let over = self.connecting.extract_if(.., |(_, deadline)| settled || *deadline <= now);
        for (token, _) in over.collect::<Vec<_>>() {
            let result = match map {
                Some(directory) => Ok(Done::Reply(Reply::Map(directory.map.clone()))),
                None if is_chosen == Some(true) => Ok(Done::Chosen),
                None => Err(self.why_unconnected(now)),
            };
            cx.complete(token, result);
        }
    }

    /// One peer with a wrong secret must not end the nodes that wait beside it, or the members that
    /// start before the others.
    fn why_unconnected(&self, now: Moment) -> Error {
        if let Some(bootstrap) = &self.bootstrap {
            return bootstrap.excuse(&self.contacts, now);
        }
        match self.contacts.why_unreachable(self.directory.is_some()) {
            Error::Refused(why)
                if self.directory.is_some() && !self.contacts.all_seeds_refuse() =>
            {
                tracing::warn!("{why}");
                Error::Unreachable(why)
            }
            other => other,
        }
    }
}
