//! The controller actor.

use std::sync::Arc;
use std::time::Duration;

use ractor::{ActorProcessingErr, ActorRef};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::time::Now;
use ringkv_protocol::controller::{Call, Context, Controller, Done, Effect, Input, batch};
use ringkv_protocol::format::{Admin, Message, Op, Question, RingMap};
use ringkv_protocol::link::LinkEvent;
use ringkv_protocol::ring::directory::Directory;
use tokio::sync::watch;

use crate::clock::{self, Alarm};
use crate::desks::Desks;
use crate::mail::{Completion, ControllerMessage, GatewayMessage, Internal, ReplyPort, Signal};
use crate::router::Router;
use crate::system;
use crate::watch::{OpenWatch, subscribe};

impl ControllerMessage {
    /// `None` if it only says that inputs wait at the desk, or has been dealt with.
    fn into_input(self, router: &Arc<Router>) -> Option<Input<Completion>> {
        let keyed = |op, port| {
            let call = Call::Keyed { ops: vec![op], owner: None, via: None };
            to_port(call, port, |done| Ok(done.into_value()?.0))
        };
        let ask = |question| Call::Cut { question, via: None };
        let key = |done: Done| Ok(done.into_tally()?.key);
        Some(match self {
            Self::Store(key, value, port) => {
                keyed(Op::Store { key, value, ttl_millis: None }, port)
            }
            Self::Retrieve(key, port) => keyed(Op::Retrieve { key }, port),
            Self::Delete(key, port) => keyed(Op::Delete { key }, port),
            Self::CompareAndSwap(key, expected, new, port) => {
                keyed(Op::CompareAndSwap { key, expected, new }, port)
            }
            Self::Apply(batch, port) => match batch::call_for(batch) {
                Ok((call, applied)) => to_port(call, port, applied),
                Err(error) => return port.send(Err(error)).ok().and(None),
            },
            Self::Watch(interest, subscriber, port) => {
                let opening = OpenWatch::open(router.clone(), interest, timeout_of(&port));
                tokio::spawn(subscribe(opening, subscriber, port));
                return None;
            }
            Self::FirstKey(port) => to_port(ask(Question::FirstKey), port, key),
            Self::LastKey(port) => to_port(ask(Question::LastKey), port, key),
            Self::NumKeys(port) => {
                to_port(ask(Question::NumKeys), port, |done| Ok(done.into_tally()?.count))
            }
            Self::NodeList(port) => {
                to_port(Call::Admin(Admin::Read), port, |done| Ok(done.into_map()?.node_list()))
            }
            Self::Status(port) => to_port(Call::Status, port, Done::into_status),
            Self::Internal(Internal(Signal::Timer)) => Input::Timer,
            Self::Internal(Internal(Signal::Inputs)) => return None,
        })
    }
}

/// A little short of the port's own limit, so that the caller gets the cause and not a timeout.
fn timeout_of<T>(port: &ReplyPort<T>) -> Duration {
    port.get_timeout().map_or(DEFAULT_TIMEOUT, |timeout| timeout / 10 * 9)
}

fn to_port<T: Send + 'static>(
    call: Call,
    port: ReplyPort<T>,
    convert: impl FnOnce(Done) -> Result<T, Error> + Send + 'static,
) -> Input<Completion> {
    let timeout = timeout_of(&port);
    Input::Call(Completion::new(move |done| drop(port.send(done.and_then(convert)))), call, timeout)
}

fn context(now: Now, effects: &mut Vec<Effect<Completion>>) -> Context<'_, Completion> {
    Context { now: now.mono, wall: now.wall, effects }
}

pub(crate) struct ControllerActor {
    pub router: Arc<Router>,
    /// Its place among its peer's controllers.
    pub number: usize,
    pub is_of_node: bool,
    pub directory: watch::Sender<Option<Arc<Directory>>>,
}

pub(crate) struct ControllerState {
    machine: Controller<Completion>,
    inputs: Vec<Input<Completion>>,
    effects: Vec<Effect<Completion>>,
    alarm: Alarm,
}

impl ControllerActor {
    fn carry_out(&self, state: &mut ControllerState) {
        for effect in state.effects.drain(..) {
            match effect {
                Effect::Send(to, Message::Released)
                    if !self.router.controllers.release(self.number, to) => {}
                Effect::Send(to, message) => self.router.send(to, message),
                // All of them want the same links.
                Effect::Reach(_) if self.number > 0 => {}
                Effect::Reach(addresses) => {
                    self.directory.send_replace(state.machine.directory().cloned().map(Arc::new));
                    self.router.tell_gateway(GatewayMessage::Reach(addresses));
                }
                Effect::Complete(completion, result) => completion.complete(result),
            }
        }
    }
}

impl Drop for ControllerActor {
    fn drop(&mut self) {
        self.router.controllers.all[self.number].close();
    }
}

// Its arguments are the seeds, and the map if one is known.
#[ractor::actor(message = ControllerMessage, state = ControllerState, arguments = (Vec<String>, Option<Arc<RingMap>>))]
impl ControllerActor {
    async fn pre_start(
        &self,
        myself: ActorRef<Self::Msg>,
        (seeds, map): Self::Arguments,
    ) -> Result<ControllerState, ActorProcessingErr> {
        self.router.controllers.all[self.number].open(myself);
        let mut effects = Vec::new();
        let mut cx = context(clock::now(), &mut effects);
        let first_call = Desks::first_call(self.number, system::random()?);
        let machine =
            Controller::new(&mut cx, self.router.me, self.is_of_node, seeds, map, first_call);
        let mut state =
            ControllerState { machine, inputs: Vec::new(), effects, alarm: Alarm::default() };
        self.carry_out(&mut state);
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<Self::Msg>,
        message: ControllerMessage,
        state: &mut ControllerState,
    ) -> Result<(), ActorProcessingErr> {
        let mut inputs = std::mem::take(&mut state.inputs);
        match message.into_input(&self.router) {
            Some(input) => inputs.push(input),
            None => self.router.controllers.all[self.number].take(&mut inputs),
        }
        let now = clock::now();
        for mut input in inputs.drain(..) {
            match &mut input {
                Input::Timer => state.alarm.clear(),
                Input::Call(completion, call, _) => completion.begin(call),
                Input::Link(LinkEvent::Lost(node)) => {
                    self.router.controllers.forget_release(self.number, *node)
                }
                Input::Message(..) | Input::Link(_) => {}
            }
            state.machine.handle(&mut context(now, &mut state.effects), input);
            self.carry_out(state);
        }
        state.inputs = inputs;
        let timer = ControllerMessage::Internal(Internal(Signal::Timer));
        state.alarm.ring_by(state.machine.wake_at(), &myself, timer);
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<Self::Msg>,
        state: &mut ControllerState,
    ) -> Result<(), ActorProcessingErr> {
        state.machine.abandon(&mut context(clock::now(), &mut state.effects));
        self.carry_out(state);
        Ok(())
    }
}
