//! The way back to a caller. It gives an answer even if the controller ends without one.

use ringkv_protocol::Error;
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Admin, Op};

type Then = Box<dyn FnOnce(Result<Done, Error>) + Send>;

pub(crate) struct Completion {
    then: Option<Then>,
    may_take_effect: bool,
}

impl Completion {
    pub fn new(then: impl FnOnce(Result<Done, Error>) + Send + 'static) -> Self {
        Self { then: Some(Box::new(then)), may_take_effect: false }
    }

    /// Call before the controller sees the call. One that is killed cannot say what it had sent.
    pub fn begin(&mut self, call: &Call) {
        self.may_take_effect = match call {
            Call::Announce(_) => true,
            Call::Wait(_) | Call::EndWait { .. } => false,
            Call::Keyed { ops, .. } | Call::Shared { ops, .. } => ops.iter().any(Op::writes),
            Call::Transact(call) => call.writes(),
            Call::Admin(admin) => *admin != Admin::Read,
            Call::Connect
            | Call::Question { .. }
            | Call::Cut { .. }
            | Call::Scan(..)
            | Call::Watch(..)
            | Call::Status
            | Call::Bootstrap(_)
            | Call::Require(_) => false,
        };
    }

    pub fn complete(mut self, result: Result<Done, Error>) {
        if let Some(then) = self.then.take() {
            then(result);
        }
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        if let Some(then) = self.then.take() {
            then(Err(match self.may_take_effect {
                true => Error::Unknown("the controller ended with the write under way".into()),
                false => Error::Stopped,
            }));
        }
    }
}
