//! What operators and new nodes ask of the ring map.

use serde::{Deserialize, Serialize};

use super::{Contact, Version};
use crate::base::settings::StatedSettings;
use crate::{PeerId, ProcessId};

/// A request to the map's group. Each is safe to repeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Admin {
    Read,
    /// With the epoch of the map that the applicant had when it asked.
    Join(Box<Applicant>, u64),
    Leave(PeerId),
    Evict(PeerId),
    /// With the epoch of the map that the caller had when it asked.
    Resize {
        node: PeerId,
        capacity: f64,
        epoch: u64,
    },
    /// Like [`Admin::Join`], which stands for the first version, with the applicant's version.
    JoinAs(Box<Applicant>, u64, Version),
}

/// A node as its operator described it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Applicant {
    pub node: PeerId,
    pub name: String,
    pub id: Option<ProcessId>,
    pub capacity: Option<f64>,
    pub contact: Contact,
    pub stated: StatedSettings,
}
