//! The names of a node's actors. ractor has one registry for the whole program.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use ringkv_protocol::GroupId;

static TAKEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// They end in the node's name. While a node of that name runs in the program, `#2` follows it,
/// or the next number that is free.
pub(crate) struct ActorNames(String);

impl ActorNames {
    pub fn take(node: &str) -> Self {
        let (mut taken, mut ending, mut number) = (TAKEN.lock(), node.to_owned(), 1);
        while !taken.insert(ending.clone()) {
            number += 1;
            ending = format!("{node}#{number}");
        }
        Self(ending)
    }

    pub fn of_node(&self) -> String {
        format!("node@{}", self.0)
    }

    pub fn of_replica(&self, group: GroupId) -> String {
        match group {
            GroupId::Map => format!("map@{}", self.0),
            GroupId::Process(id) => format!("storage-{id}@{}", self.0),
        }
    }
}

impl Drop for ActorNames {
    fn drop(&mut self) {
        TAKEN.lock().remove(&self.0);
    }
}
