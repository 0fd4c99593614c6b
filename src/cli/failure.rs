//! What went wrong, as one line and an exit status.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use ringkv::Error;

use super::output::escaped;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Failed = 1,
    Usage = 2,
    /// A write may or may not take effect.
    Unknown = 3,
}

#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
}

impl Failure {
    pub fn failed(message: impl Into<String>) -> Self {
        Self { kind: Kind::Failed, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self { kind: Kind::Usage, message: message.into() }
    }

    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    pub fn report(&self) {
        let _ = writeln!(std::io::stderr(), "ringkv: {}", escaped(self.message.as_bytes()));
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(self.kind as u8)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Unknown(_) => Kind::Unknown,
            Error::Invalid(_) | Error::TooLarge { .. } | Error::NoSuchProcess { .. } => Kind::Usage,
            _ => Kind::Failed,
        };
        Self { kind, message: error.to_string() }
    }
}
