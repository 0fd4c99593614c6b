//! Joins the watches to their controller, whose calls find each leader and outlast elections.

use super::{Asked, Order, WatchStep};
use crate::base::limits::MAX_TIMEOUT;
use crate::base::time::Moment;
use crate::controller::calls::Caller;
use crate::controller::job::Job;
use crate::controller::survey::Wanted;
use crate::controller::{Context, Controller, Done, Feature};
use crate::format::{Message, Updates, Version};
use crate::{Error, GroupId};

const FEATURE: Feature = Feature { name: "a watch", since: Version::SECOND };

impl<T> Controller<T> {
    pub(in crate::controller) fn step_watch(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        (id, step): (u64, WatchStep),
        deadline: Moment,
    ) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else {
            return cx
                .complete(token, Err(self.contacts.why_unreachable(self.directory.is_some())));
        };
        let known = self.watches.places.get(&id).copied();
        let watch = match step {
            WatchStep::Open(_) if map.version < FEATURE.since => {
                return self.start_survey(cx, token, Wanted::Refusal(FEATURE), deadline);
            }
            WatchStep::Open(_) if !self.watches.has_room_for_calls() => Err(Error::Busy),
            WatchStep::Open(interest) => self.watches.begin(map, id, *interest, deadline),
            WatchStep::More => {
                known.filter(|&it| self.watches.all[it].reader.is_none()).ok_or(Error::Stopped)
            }
            WatchStep::Close => {
                known.into_iter().for_each(|watch| self.watches.close(cx, watch, Error::Stopped));
                return cx.complete(token, Ok(Done::Items(Vec::new())));
            }
        };
        match watch {
            Ok(watch) => self.watches.read(cx, watch, token),
            Err(error) => cx.complete(token, Err(error)),
        }
    }

    /// Gives the offset from which the request is to go on, if it is sent again.
    pub(in crate::controller) fn on_updates(
        &mut self,
        number: u64,
        updates: Updates,
    ) -> Option<u64> {
        let &Asked::Feed(id) = self.watches.asked.get(&number)? else { return None };
        self.watches.on_updates(&self.directory.as_ref()?.map, id, updates)
    }

    pub(in crate::controller) fn tend_watches(&mut self, cx: &mut Context<'_, T>) {
        let watches = &self.watches;
        if watches.all.is_empty()
            && watches.wake_at().is_none()
            && watches.calls.is_empty()
            && watches.orders.is_empty()
            && watches.feeds.is_empty()
        {
            return;
        }
        while let Some(directory) = &self.directory {
            self.watches.tend(cx, &directory.map);
            if self.watches.orders.is_empty() && self.watches.listed.is_empty() {
                break;
            }
            for order in std::mem::take(&mut self.watches.orders) {
                self.carry_out(cx, order);
            }
        }
    }

    fn carry_out(&mut self, cx: &mut Context<'_, T>, order: Order) {
        match order {
            Order::Start(number, job, process, deadline) => {
                if matches!(job, Job::Cut { .. }) {
                    // Its pages will come from every node.
                    self.need_all(cx);
                }
                let deadline = deadline.unwrap_or(cx.now + MAX_TIMEOUT);
                self.watches.calls.insert(number, self.next_call.wrapping_add(1));
                self.start_job(cx, Caller::Watch(number), job, GroupId::Process(process), deadline);
            }
            Order::Cancel(number) => {
                if let Some(call) = self.watches.calls.remove(&number) {
                    self.finish(cx, call, Err(Error::Stopped));
                }
            }
            // If its leader does not hear of it, the feed lapses there.
            Order::EndFeed((process, feed)) => {
                let leader = self.likely_leader(GroupId::Process(process));
                leader.into_iter().for_each(|node| cx.send(node, Message::EndFeed(process, feed)));
            }
            Order::EndScan(lister) => self.watches.end_scan(cx, lister),
        }
    }
}
