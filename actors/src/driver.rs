//! Gives replicas their ordinary turns: all that have something to do, in one pass. A node has a
//! driver for each thread. Waking each replica's actor instead would cost more than most turns do.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ringkv_protocol::base::limits::{INPUTS_PER_FLUSH, LONG_PASS, PASS_BEFORE_YIELD};
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::group::replica::{Context, Flushed, Input};
use tokio::time::{Instant, sleep};

use crate::clock;
use crate::disk::guarded;
use crate::host::{Bench, Host};
use crate::mail::{Letter, Post, ReplicaMessage};
use crate::slots::Slot;

pub(crate) struct Driver {
    host: Arc<Host>,
    number: usize,
    letters: Vec<Letter>,
    /// Each letter's slot, and its place in `letters`. A timer has none.
    order: Vec<(usize, usize)>,
    alarms: Alarms,
}

/// The place of a timer, which so comes after the heartbeats that it would otherwise miss.
const TIMER: usize = usize::MAX;

impl Driver {
    pub fn new(host: Arc<Host>, number: usize) -> Self {
        let alarms = Alarms { in_order: BTreeSet::new(), by_slot: vec![None; host.slots.len()] };
        Self { host, number, letters: Vec::new(), order: Vec::new(), alarms }
    }

    pub async fn run(mut self, mut bench: Bench) {
        let host = self.host.clone();
        let (inbox, stopwatch) = (&host.slots.drivers[self.number], host.disk.clocks.new_pass());
        let (mut timer, mut timer_at) = (pin!(sleep(Duration::ZERO)), None);
        loop {
            poll_fn(|cx| match inbox.poll_filled(cx) {
                waiting if waiting.is_pending() && timer_at.is_some() => timer.as_mut().poll(cx),
                polled => polled,
            })
            .await;
            inbox.take(&mut self.letters);
            let Ok(mut cx) = host.context(&mut bench) else {
                self.letters.drain(..).for_each(|Letter(_, post)| turn_away(&host, post));
                continue;
            };
            let began = cx.now.mono;
            stopwatch.start_at(began);
            self.pass(&mut cx);
            stopwatch.stop();

            let (now, next) = (cx.now.mono, self.alarms.next());
            drop(cx);
            if next != timer_at || timer.is_elapsed() {
                timer_at = next;
                let pause = next.unwrap_or(now).saturating_sub(clock::moment());
                timer.as_mut().reset(Instant::now() + pause);
            }
            if now > began + PASS_BEFORE_YIELD || !inbox.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn pass(&mut self, cx: &mut Context<'_>) {
        let (began, mut order) = (cx.now.mono, take(&mut self.order));
        order.extend(self.letters.iter().enumerate().map(|(at, letter)| (letter.0, at)));
        while let Some(place) = self.alarms.take_due(began) {
            order.push((place, TIMER));
        }
        order.sort_unstable();
        for run in order.chunk_by(|a, b| a.0 == b.0).flat_map(|run| run.chunks(INPUTS_PER_FLUSH)) {
            self.give_turn(cx, run, cx.now.mono > began + LONG_PASS);
            cx.replies.set(0);
            cx.now = clock::now();
        }
        self.letters.clear();
        order.clear();
        order.shrink_to(self.letters.capacity());
        self.order = order;
    }

    /// `run` has letters for one slot.
    fn give_turn(&mut self, cx: &mut Context<'_>, run: &[(usize, usize)], is_late: bool) {
        let (place, host, letters) = (run[0].0, &*self.host, &mut self.letters);
        let (mut operations, mut has_inputs, mut has_looked) = (0, false, false);
        let mut slot = host.slots.lock(place);
        for &(_, at) in run {
            match letters.get(at).map(|letter| &letter.1) {
                Some(Post::Input(input)) => {
                    (operations, has_inputs) = (operations + input.operations(), true)
                }
                Some(Post::Notice(..)) => has_inputs = true,
                Some(Post::Look) => has_looked = true,
                None => slot.is_due = true,
            }
        }
        let posts = run.iter().filter_map(|&(_, at)| {
            Some(std::mem::replace(&mut letters.get_mut(at)?.1, Post::Look))
        });
        let tenant = slot.tenant.as_ref().filter(|_| !slot.is_stopping);
        let Some(number) = tenant.map(|tenant| tenant.number) else {
            posts.for_each(|post| turn_away(host, post));
            return stop(host, cx, place, &mut slot);
        };
        let inputs = posts.filter_map(|post| match post {
            Post::Input(input) => Some(input),
            Post::Notice(actor, done) => (actor == number).then_some(Input::Disk(done)),
            Post::Look => None,
        });
        let Some(mut machine) = slot.machine.take() else { return slot.waiting.extend(inputs) };

        let waiting = take(&mut slot.waiting);
        let needs_turn = take(&mut slot.is_due) || has_inputs || !waiting.is_empty();
        operations += waiting.iter().map(Input::operations).sum::<usize>();
        let mut inputs = waiting.into_iter().chain(inputs);
        let mut flushed = Flushed::Routinely;
        if needs_turn && (is_late || host.may_take_long(&*machine, operations)) {
            return slot.tell_actor(ReplicaMessage::Turn(machine, inputs.collect()));
        } else if needs_turn {
            drop(slot);
            let turn = guarded(|| {
                inputs.try_for_each(|input| machine.handle(cx, input))?;
                Ok(machine.flush(cx)?)
            });
            slot = host.slots.lock(place);
            match turn {
                _ if !slot.is_held_by(number) => return cx.effects.clear(),
                Ok(how) => flushed = how,
                Err(cause) => {
                    cx.effects.clear();
                    return slot.tell_actor(ReplicaMessage::Failed(cause.to_string()));
                }
            }
            host.carry_out(place, &slot, cx.effects);
        }
        if flushed == Flushed::Fully || has_looked || !self.alarms.is_set(place) {
            host.publish(&mut slot, &*machine);
            self.alarms.ring_by(place, machine.wake_at());
        }
        slot.machine = Some(machine);
    }
}

/// One for each slot. It may ring too early, which costs less than moving it back.
struct Alarms {
    in_order: BTreeSet<(Moment, usize)>,
    by_slot: Vec<Option<Moment>>,
}

impl Alarms {
    fn is_set(&self, place: usize) -> bool {
        self.by_slot[place].is_some()
    }

    fn next(&self) -> Option<Moment> {
        self.in_order.first().map(|&(at, _)| at)
    }

    fn ring_by(&mut self, place: usize, at: Option<Moment>) {
        let Some(at) = at.filter(|&at| self.by_slot[place].is_none_or(|set| at < set)) else {
            return;
        };
        if let Some(later) = self.by_slot[place].replace(at) {
            self.in_order.remove(&(later, place));
        }
        self.in_order.insert((at, place));
    }

    fn take_due(&mut self, now: Moment) -> Option<usize> {
        self.next().filter(|&at| at <= now)?;
        let (_, place) = self.in_order.pop_first()?;
        self.by_slot[place] = None;
        Some(place)
    }
}

fn turn_away(host: &Host, post: Post) {
    if let Post::Input(Input::Message(from, message)) = post {
        host.router.bounce(from, host.router.me, message);
    }
}

/// Every request gets an answer first. If the machine is out, whoever brings it back says so.
fn stop(host: &Host, cx: &mut Context<'_>, place: usize, slot: &mut Slot) {
    take(&mut slot.waiting).into_iter().for_each(|input| turn_away(host, Post::Input(input)));
    slot.is_due = false;
    let Some(mut machine) = slot.machine.take() else { return };
    let _ = guarded(|| {
        machine.abandon(cx);
        Ok(())
    });
    host.carry_out(place, slot, cx.effects);
    drop(machine);
    slot.tenant.iter().for_each(|tenant| tenant.actor.stop(None));
}
