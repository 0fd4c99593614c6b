//! The versions of what programs say to each other and store. docs/versions.md explains them.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// That of the greeting and the frames. What the frames may hold has a [`Version`].
pub const WIRE_VERSION: u16 = 1;
/// That of a data folder.
pub const DATA_VERSION: u32 = 2;

/// A set of messages, log entries and rules. A program knows every version up to its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u16);

impl Version {
    pub const FIRST: Self = Self(1);
    /// Nodes say what they run, and the map and each process have a version.
    pub const SECOND: Self = Self(2);
    pub const NEWEST: Self = Self::SECOND;
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    /// As `ringkv --version` prints it.
    pub release: String,
    pub version: Version,
}

impl Program {
    pub fn this() -> Self {
        Self { release: env!("CARGO_PKG_VERSION").into(), version: Version::NEWEST }
    }

    /// The one program that does not say what it is.
    pub fn first() -> Self {
        Self { release: "0.1.0".into(), version: Version::FIRST }
    }
}

/// Gives a version to a value that was released without one, and whose first field is a number
/// that is never zero. In the first version that number stands alone. Later, a zero and the
/// version come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Versioned {
    pub(crate) version: Version,
    pub(crate) number: u64,
}

impl Serialize for Versioned {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self { version: Version::FIRST, number: number @ 1.. } => number.serialize(serializer),
            Self { version, number } => (0u64, version, number).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Versioned {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(3, EitherLayout)
    }
}

struct EitherLayout;

impl<'de> Visitor<'de> for EitherLayout {
    type Value = Versioned;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, or a version that this program knows and a number")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Versioned, A::Error> {
        if let Some(number @ 1..) = fields.next_element()? {
            return Ok(Versioned { version: Version::FIRST, number });
        }
        match fields.next_element()? {
            Some((version, number)) if (Version::FIRST..=Version::NEWEST).contains(&version) => {
                Ok(Versioned { version, number })
            }
            _ => Err(A::Error::custom("an unknown version")),
        }
    }
}
