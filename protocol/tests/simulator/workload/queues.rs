//! Numbered tokens that pass through lists and sorted sets. Each must come out once, and in its turn.
//!
//! Some are popped after a wait, and some are moved to another queue by a rehearsal on a stale copy.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::controller::{COLLECTIONS, Call, Done, Locks, Transacted};
use ringkv_protocol::format::{
    AddRule, Awaited, End, Kind, ListOp, Op, Outcome, Refusal, Score, SortedOp, Wait,
};
use ringkv_protocol::keyspace::{Rehearsal, Source};

use super::{Workload, any_caller};
use crate::world::{CallId, HostId, World, keyed, ms, secs};

/// Even ones are lists, and odd ones sorted sets.
type Queue = usize;
type Span = (Duration, Duration);

pub struct Queues {
    queues: usize,
    pace: Duration,
    /// With enough of it, a few tokens outgrow a head.
    padding: usize,
    tokens: Vec<Token>,
    /// Pops whose outcome is unknown, each of which may have taken a token.
    blind_pops: usize,
    pending: Vec<(CallId, Next)>,
    /// Those that are not at work, with the copies that their last moves have left.
    movers: Vec<Mover>,
    next_at: Duration,
}

struct Token {
    queue: Queue,
    pushed: Option<(Result<(), Error>, Span)>,
    popped: Option<(Queue, Span)>,
    may_have_moved: bool,
}

enum Next {
    Pushed(usize),
    Popped(Queue, Option<(HostId, u64)>),
    Woken(Queue, HostId, u64),
    Fetched(Mover, Vec<Op>),
    Moved(Mover, Option<usize>),
    Nothing,
}

struct Mover {
    rehearsal: Box<Rehearsal>,
    fetches: Fetches,
    locks: Locks,
    host: HostId,
    route: [Queue; 2],
    attempts: u32,
}

/// What a rehearsal has been told, and what it has asked for in vain. A simulated one cannot wait.
#[derive(Clone, Default)]
struct Fetches(Arc<Mutex<(Answers, Vec<Op>)>>);

type Answers = Vec<(Op, Outcome)>;

impl Source for Fetches {
    fn fetch(&self, ops: &[Op]) -> Option<Vec<Outcome>> {
        let (known, asked) = &mut *self.0.lock().unwrap();
        let outcome = |op: &Op| known.iter().find(|it| it.0 == *op).map(|it| it.1.clone());
        let outcomes = ops.iter().map(outcome).collect::<Option<_>>();
        asked.extend(ops.iter().filter(|_| outcomes.is_none()).cloned());
        outcomes
    }
}

fn key(queue: Queue) -> Bytes {
    format!("queue{queue}").into()
}

fn kind(queue: Queue) -> Kind {
    [Kind::List, Kind::SortedSet][queue % 2]
}

fn push(queue: Queue, token: usize, padding: usize) -> Op {
    let text = format!("{token:0padding$}");
    if kind(queue) == Kind::List {
        let values = [text].into_iter().collect();
        return Op::OnList(
            key(queue),
            ListOp::Push { end: End::Back, values, only_existing: false },
        );
    }
    let pairs = [text.as_bytes(), &Score::of(token as f64).bytes()].into_iter().collect();
    Op::OnSorted(key(queue), SortedOp::Add { pairs, rule: AddRule::default() })
}

fn pop(queue: Queue, count: u64) -> Op {
    match kind(queue) {
        Kind::List => Op::OnList(key(queue), ListOp::Pop { end: End::Front, count: Some(count) }),
        _ => Op::OnSorted(key(queue), SortedOp::Pop { end: End::Front, count }),
    }
}

fn tokens_in(queue: Queue, outcome: &Outcome) -> Vec<usize> {
    let Outcome::Items(items) = outcome else {
        assert_eq!(*outcome, Outcome::Value(None), "a pop's outcome");
        return Vec::new();
    };
    items
        .iter()
        .step_by(1 + queue % 2)
        .map(|it| str::from_utf8(it).unwrap().parse().unwrap())
        .collect()
}

fn wall(world: &World, host: HostId) -> u64 {
    world.hosts[host].clock.read(world.now).wall
}

impl Queues {
    pub fn new(queues: usize, pace: Duration, padding: usize) -> Self {
        let (tokens, pending, movers) = Default::default();
        Self {
            queues,
            pace,
            padding,
            tokens,
            blind_pops: 0,
            pending,
            movers,
            next_at: Duration::ZERO,
        }
    }

    /// A host that has stopped takes no call, so the work ends there.
    fn call(&mut self, world: &mut World, host: HostId, call: Call, timeout: Duration, next: Next) {
        if world.hosts[host].is_running() {
            self.pending.push((world.begin(host, call, timeout), next));
        }
    }

    fn begin(&mut self, world: &mut World, host: HostId) {
        let [queue, other] = [(); 2].map(|()| world.rng.usize(..self.queues));
        let timeout = if world.chance(0.2) { ms(world.rng.u64(20..2000)) } else { DEFAULT_TIMEOUT };
        // The queues fill and drain in turn.
        let pushes = if (world.now.as_secs() / 2).is_multiple_of(2) { 0.7 } else { 0.2 };
        if world.chance(pushes) {
            let token = self.tokens.len();
            self.tokens.push(Token { queue, pushed: None, popped: None, may_have_moved: false });
            return self.call(
                world,
                host,
                keyed(push(queue, token, self.padding)),
                timeout,
                Next::Pushed(token),
            );
        }
        match world.rng.u8(..3) {
            0 => self.call(world, host, keyed(pop(queue, 1)), timeout, Next::Popped(queue, None)),
            1 => {
                let (id, wanted) = (world.rng.u64(..), Awaited::Element(kind(queue)));
                let wait =
                    Wait { id, key: key(queue), wanted, waited: Duration::ZERO, minds_type: true };
                self.call(
                    world,
                    host,
                    Call::Wait(wait.into()),
                    secs(3),
                    Next::Woken(queue, host, id),
                );
            }
            _ => {
                let fetches = Fetches::default();
                let rehearsal = Box::new(Rehearsal::new(fetches.clone()));
                let new = Mover {
                    rehearsal,
                    fetches,
                    locks: Locks::default(),
                    host,
                    route: [0; 2],
                    attempts: 0,
                };
                let mover = Mover {
                    host,
                    route: [queue, other],
                    attempts: 0,
                    ..self.movers.pop().unwrap_or(new)
                };
                self.rehearse(world, mover);
            }
        }
    }

    fn rehearse(&mut self, world: &mut World, mut it: Mover) {
        let ([from, to], host) = (it.route, it.host);
        it.rehearsal.begin(wall(world, host), true);
        let moved = it.rehearsal.perform(&pop(from, 1)).and_then(|outcome| {
            let token = tokens_in(from, &outcome).pop();
            token
                .map(|token| it.rehearsal.perform(&push(to, token, self.padding)))
                .transpose()
                .map(|_| token)
        });
        let mut wanted = std::mem::take(&mut it.fetches.0.lock().unwrap().1);
        wanted.extend(it.rehearsal.guesses());
        match moved {
            _ if !wanted.is_empty() => self.call(
                world,
                host,
                it.locks.fetch(wanted.clone()),
                DEFAULT_TIMEOUT,
                Next::Fetched(it, wanted),
            ),
            Ok(token) => {
                token.into_iter().for_each(|token| self.tokens[token].may_have_moved = true);
                let call = it.locks.commit(it.rehearsal.take_ops(), it.rehearsal.wall());
                self.call(world, host, call, DEFAULT_TIMEOUT, Next::Moved(it, token));
            }
            Err(_) => self.try_again(world, it),
        }
    }

    fn try_again(&mut self, world: &mut World, mut it: Mover) {
        world.trace.count("rehearsals run again");
        self.free(world, &mut it);
        it.locks.insist(wall(world, it.host), world.rng.u64(..));
        it.rehearsal.forget();
        it.fetches.0.lock().unwrap().0.clear();
        it.attempts += 1;
        if it.attempts < 4 {
            self.rehearse(world, it);
        }
    }

    fn free(&mut self, world: &mut World, it: &mut Mover) {
        if let Some(call) = it.locks.free() {
            self.call(world, it.host, call, DEFAULT_TIMEOUT, Next::Nothing);
        }
    }

    fn end_wait(&mut self, world: &mut World, queue: Queue, (host, id): (HostId, u64)) {
        self.call(
            world,
            host,
            Call::EndWait { id, keys: vec![key(queue)] },
            DEFAULT_TIMEOUT,
            Next::Nothing,
        );
    }

    fn take_popped(&mut self, queue: Queue, done: Done, span: Span) -> usize {
        let tokens = tokens_in(queue, &done.into_outcomes().unwrap().0[0]);
        for &token in &tokens {
            let earlier = self.tokens[token].popped.replace((queue, span));
            assert_eq!(earlier, None, "token {token} came out twice");
        }
        tokens.len()
    }

    fn go_on(
        &mut self,
        world: &mut World,
        next: Next,
        result: Result<Done, Error>,
        span: Span,
        may_call: bool,
    ) {
        match (next, result) {
            (Next::Pushed(token), result) => {
                self.tokens[token].pushed = Some((result.map(drop), span))
            }
            (Next::Popped(queue, wait), result) => {
                match result {
                    Ok(done) => drop(self.take_popped(queue, done, span)),
                    Err(error) => {
                        self.blind_pops += usize::from(matches!(error, Error::Unknown(_)))
                    }
                }
                wait.filter(|_| may_call)
                    .into_iter()
                    .for_each(|wait| self.end_wait(world, queue, wait));
            }
            (Next::Woken(queue, host, id), Ok(_)) if may_call => {
                world.trace.count("waits woken");
                self.call(
                    world,
                    host,
                    keyed(pop(queue, 1)),
                    DEFAULT_TIMEOUT,
                    Next::Popped(queue, Some((host, id))),
                );
            }
            (Next::Woken(queue, host, id), _) if may_call => {
                self.end_wait(world, queue, (host, id))
            }
            (Next::Fetched(mut it, ops), Ok(done)) if may_call => {
                let (Ok(Some(outcomes)), now) = (it.locks.learn(done), wall(world, it.host)) else {
                    return;
                };
                it.fetches.0.lock().unwrap().0.extend(ops.iter().cloned().zip(outcomes.clone()));
                match it.rehearsal.learn(
                    &ops,
                    outcomes,
                    now - (span.1 - span.0).as_millis() as u64..now,
                ) {
                    Ok(_) => self.rehearse(world, it),
                    Err(_) => self.try_again(world, it),
                }
            }
            (Next::Moved(mut it, token), Ok(done)) if may_call => {
                match done.into_transacted().unwrap() {
                    Transacted::Outcomes(_) => {
                        token.into_iter().for_each(|_| world.trace.count("rehearsals committed"));
                        it.rehearsal.settle();
                        it.fetches.0.lock().unwrap().0.clear();
                        self.free(world, &mut it);
                        self.movers.push(Mover { locks: Locks::default(), ..it });
                    }
                    Transacted::Refused(_, Refusal::NotAsExpected) | Transacted::Lost(..) => {
                        self.try_again(world, it)
                    }
                    other => panic!("a rehearsal's commit gave {other:?}"),
                }
            }
            _ => {}
        }
    }

    /// Of two that were pushed one after the other, the later never comes out wholly before the earlier.
    fn check_order(&self) {
        let unmoved = self.tokens.iter().enumerate().filter(|(_, it)| !it.may_have_moved);
        let known = unmoved.filter_map(|(number, it)| {
            let ((queue, popped), (result, pushed)) = it.popped.zip(it.pushed.as_ref())?;
            assert_eq!(queue, it.queue, "token {number} came out of another queue");
            result.is_ok().then_some((queue, (number, *pushed, popped)))
        });
        for tokens in known.into_group_map().values() {
            for (earlier, later) in
                tokens.iter().tuple_combinations().filter(|(a, b)| a.1.1 < b.1.0)
            {
                assert!(
                    earlier.2.0 <= later.2.1,
                    "token {} came out before {}",
                    later.0,
                    earlier.0
                );
            }
        }
    }
}

impl Workload for Queues {
    fn act(&mut self, world: &mut World, may_call: bool) {
        for (call, next) in std::mem::take(&mut self.pending) {
            match world.take_result(call) {
                Some(result) => {
                    let span = (world.calls[call].start, world.calls[call].end.unwrap());
                    self.go_on(world, next, result, span, may_call);
                }
                None => self.pending.push((call, next)),
            }
        }
        if may_call && world.now >= self.next_at && world.map().version >= COLLECTIONS.since {
            self.next_at = world.now + self.pace.mul_f64(2.0 * world.rng.f64());
            let is_new = |world: &World, host: &HostId| {
                world.hosts[*host].program.version >= COLLECTIONS.since
            };
            any_caller(world)
                .filter(|host| is_new(world, host))
                .into_iter()
                .for_each(|host| self.begin(world, host));
        }
    }

    fn check(&mut self, world: &mut World) {
        if self.tokens.is_empty() {
            return;
        }
        let host = world
            .nodes()
            .into_iter()
            .find(|&host| world.hosts[host].is_ready())
            .expect("some node runs");
        for queue in 0..self.queues {
            let mut left = world
                .call(host, keyed(Op::Elements(key(queue), kind(queue))))
                .unwrap()
                .into_outcomes()
                .unwrap()
                .0;
            let Some(Outcome::Integer(length)) = left.pop() else {
                panic!("a queue has no length")
            };
            let (start, done) = (world.now, world.call(host, keyed(pop(queue, u64::MAX))).unwrap());
            assert_eq!(self.take_popped(queue, done, (start, world.now)), length as usize);
            // So that the check of the ring at rest has rows to look at.
            (0..length.min(9) as usize).for_each(|it| {
                drop(world.call(host, keyed(push(queue, it, self.padding))).unwrap())
            });
        }
        let mut lost = Vec::new();
        for (number, Token { pushed, popped, .. }) in self.tokens.iter().enumerate() {
            match (&pushed.as_ref().unwrap().0, popped) {
                (Ok(()), None) => lost.push(number),
                (Ok(()) | Err(Error::Unknown(_)), _) | (Err(_), None) => {}
                (Err(error), Some(_)) => panic!("token {number} came out, after {error:?}"),
            }
        }
        assert!(lost.len() <= self.blind_pops, "these tokens were lost: {lost:?}");
        self.check_order();
    }
}
