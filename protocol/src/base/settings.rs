//! What is fixed when a ring is made.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::base::limits::{
    ALL_BOUNDARIES_BYTES, DEFAULT_STORAGE_FACTOR, MAX_KEY_BYTES, MAX_M, MAX_NAME_BYTES,
    MAX_REPLICAS, MAX_STORAGE_FACTOR,
};
use crate::{Error, ProcessId};

/// How a key picks its storage process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Partition {
    /// By Redis Cluster slot. Keys with the same `{tag}` share a process.
    #[default]
    Hash,
    /// By the sum of the key's bytes. Similar keys crowd into few processes.
    Sum,
    /// In byte order: each process owns an interval of keys, and splits or merges as it fills or
    /// empties. A range touches few processes, and a `{tag}` means nothing.
    Ordered,
}

/// How storage processes are spread over nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Placement {
    /// Each node gets its share by capacity, and a change moves as little as it can.
    #[default]
    Balanced,
    /// By node ids: with equal capacities, a node leads from its id up to the next node's.
    Cone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub m: u32,
    pub replicas: u32,
    pub partition: Partition,
    pub placement: Placement,
    /// The least that an ordered ring's storage factor can be.
    pub storage_factor: u64,
}

impl Settings {
    pub fn processes(&self) -> u32 {
        1 << self.m
    }

    pub fn is_ordered(&self) -> bool {
        self.partition == Partition::Ordered
    }

    pub fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        let most = if self.is_ordered() { ALL_BOUNDARIES_BYTES >> self.m } else { usize::MAX };
        Error::check_size("key", key.len(), most.min(MAX_KEY_BYTES))
    }

    pub fn check_process(&self, process: ProcessId) -> Result<(), Error> {
        if process < self.processes() {
            return Ok(());
        }
        Err(Error::NoSuchProcess { process, processes: self.processes() })
    }
}

/// The settings that a node's operator stated. The ring decides the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatedSettings {
    pub m: Option<u32>,
    pub replicas: Option<u32>,
    pub partition: Option<Partition>,
    pub placement: Option<Placement>,
    pub storage_factor: Option<u64>,
}

impl From<Settings> for StatedSettings {
    fn from(Settings { m, replicas, partition, placement, storage_factor }: Settings) -> Self {
        Self {
            m: Some(m),
            replicas: Some(replicas),
            partition: Some(partition),
            placement: Some(placement),
            storage_factor: Some(storage_factor),
        }
    }
}

impl StatedSettings {
    /// The settings of a new ring.
    pub fn or_defaults(&self) -> Result<Settings, Error> {
        let settings = Settings {
            m: self.m.unwrap_or(6),
            replicas: self.replicas.unwrap_or(3),
            partition: self.partition.unwrap_or_default(),
            placement: self.placement.unwrap_or_default(),
            storage_factor: self.storage_factor.unwrap_or(DEFAULT_STORAGE_FACTOR),
        };
        let Settings { m, replicas, storage_factor, .. } = settings;
        if m > MAX_M {
            return Err(Error::Invalid(format!("m is {m}; choose 0 to {MAX_M}")));
        }
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            let advice = format!("replicas is {replicas}; choose 1 to {MAX_REPLICAS}");
            return Err(Error::Invalid(advice));
        }
        if !(1..=MAX_STORAGE_FACTOR).contains(&storage_factor) {
            return Err(Error::Invalid(format!(
                "the storage factor is {storage_factor}; choose 1 to {MAX_STORAGE_FACTOR}"
            )));
        }
        Ok(settings)
    }

    pub fn check_against(&self, ring: &Settings) -> Result<(), Error> {
        agree("m", self.m, ring.m)?;
        agree("replicas", self.replicas, ring.replicas)?;
        agree("partition", self.partition, ring.partition)?;
        agree("placement", self.placement, ring.placement)?;
        agree("storage-factor", self.storage_factor, ring.storage_factor)
    }
}

fn agree<T: PartialEq + fmt::Display>(flag: &str, stated: Option<T>, ring: T) -> Result<(), Error> {
    match stated {
        Some(stated) if stated != ring => Err(Error::Refused(format!(
            "the ring has --{flag} {ring}, not {stated}; leave the flag out to take the ring's"
        ))),
        _ => Ok(()),
    }
}

/// Names go into folder names, logs and space-separated lists, so they are kept plain.
pub fn check_name(name: &str) -> Result<(), Error> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
    if starts_well && name.len() <= MAX_NAME_BYTES && name.chars().all(plain) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{name:?} is not a node name; use up to {MAX_NAME_BYTES} letters, digits, '-', '_' and \
         '.', starting with a letter or a digit"
    )))
}

pub fn check_capacity(capacity: f64) -> Result<(), Error> {
    if capacity.is_finite() && capacity > 0.0 {
        return Ok(());
    }
    Err(Error::Invalid(format!("the capacity is {capacity}; give a positive number")))
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hash => "hash",
            Self::Sum => "sum",
            Self::Ordered => "ordered",
        })
    }
}

impl FromStr for Partition {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_choice(text, &[Self::Hash, Self::Sum, Self::Ordered])
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Balanced => "balanced",
            Self::Cone => "cone",
        })
    }
}

impl FromStr for Placement {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_choice(text, &[Self::Balanced, Self::Cone])
    }
}

fn parse_choice<T: Copy + fmt::Display>(text: &str, choices: &[T]) -> Result<T, Error> {
    let found = choices.iter().find(|choice| choice.to_string().eq_ignore_ascii_case(text));
    found
        .copied()
        .ok_or_else(|| Error::Invalid(format!("choose {}", choices.iter().format(" or "))))
}
