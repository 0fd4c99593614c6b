//! The sandbox in which Redis scripts run: Lua 5.1 with Redis's libraries, and limits of time and
//! memory that a script cannot catch. It knows nothing of commands, which its [`Host`] runs.

mod arguments;
mod engine;
mod libraries;
mod run;
mod script;
mod value;

use bytes::Bytes;

pub use engine::Engine;
pub use script::{Script, sha_of};
pub use value::Value;

/// What a script sees of the store.
pub trait Host {
    /// A command's error is a `Value::Error`.
    fn call(&mut self, arguments: Vec<Bytes>, resp3: bool) -> Result<Value, Halt>;

    /// The levels go from 0, for debugging, to 3, for warnings.
    fn log(&mut self, level: u8, message: &[u8]);
}

/// The host cannot go on, and the script is to end.
#[derive(Debug)]
pub struct Halt;

/// Why a script was ended from outside. Its host is to undo what it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    Time,
    Memory,
    Halted,
}
