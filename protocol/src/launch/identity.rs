//! How the identity in a data folder changes as its node comes and goes.

use crate::format::{DATA_VERSION, Identity};
use crate::node::Ending;
use crate::ring::directory::Directory;
use crate::{Error, PeerId, RingId};

impl Identity {
    pub fn fresh(node: PeerId, name: String) -> Self {
        Self {
            format: DATA_VERSION,
            node,
            name,
            starts: 0,
            ring: None,
            former_ring: None,
            rejoin_through: Vec::new(),
        }
    }

    /// A folder that holds no member may change its name, and has nothing to migrate. Its node
    /// saves the newest format before it asks to join, and so before it states its version.
    pub fn named(self, name: &str, folder: &str) -> Result<Self, Error> {
        if self.ring.is_some() && self.name != name {
            return Err(Error::Refused(format!(
                "the data folder {folder} belongs to node {}; use that --name, or another --data",
                self.name.escape_debug()
            )));
        }
        let format = if self.ring.is_some() { self.format } else { DATA_VERSION };
        Ok(Self { format, name: name.into(), ..self })
    }

    /// Saved once the stores are complete, and before the node takes part. It ends a migration.
    pub fn started_in(&self, ring: RingId) -> Self {
        let (starts, ring) = (self.starts + 1, Some(ring));
        Self { starts, ring, ..Self::fresh(self.node, self.name.clone()) }
    }

    /// The identity to save for a node that is gone, before its stores are deleted. `None` for one
    /// that is still a member. `directory` is what it last knew.
    pub fn after(&self, ending: Ending, directory: &Directory, next: PeerId) -> Option<Self> {
        let members = directory.map.members.keys();
        let rejoin_through = match ending {
            Ending::Stopped => return None,
            Ending::Left => Vec::new(),
            Ending::Evicted => members.filter_map(|&it| directory.address(it)).cloned().collect(),
        };
        Some(Self {
            former_ring: self.ring,
            rejoin_through,
            ..Self::fresh(next, self.name.clone())
        })
    }
}
