//! Which keys go to which port.

use anyhow::{Context, Result, ensure};

use crate::clients::redis::{Connection, SLOTS, slot};
use crate::records;

pub struct Shard {
    pub port: u16,
    /// The keys' numbers. There is at least one.
    pub keys: Vec<u32>,
}

impl Shard {
    pub fn whole(port: u16, keys: u32) -> Self {
        Self { port, keys: (0..keys).collect() }
    }

    /// Gives each master the keys of the slots that it calls its own.
    pub async fn of_cluster(masters: &[u16], keys: u32) -> Result<Vec<Self>> {
        let mut owners = vec![None; SLOTS];
        for (master, &port) in masters.iter().enumerate() {
            let nodes = Connection::open(port).await?.ask("CLUSTER NODES").await?;
            let slots =
                own_slots(&nodes).with_context(|| format!("cannot understand {nodes:?}"))?;
            for slot in slots {
                ensure!(owners[slot].replace(master).is_none(), "slot {slot} has two masters");
            }
        }
        let mut shards: Vec<_> = masters.iter().map(|&port| Self { port, keys: vec![] }).collect();
        for key in 0..keys {
            let slot = slot(&records::key(key.into()));
            let master = owners[slot].with_context(|| format!("slot {slot} has no master"))?;
            shards[master].keys.push(key);
        }
        shards.retain(|shard| !shard.keys.is_empty());
        Ok(shards)
    }
}

fn own_slots(nodes: &str) -> Option<Vec<usize>> {
    const FIELDS_BEFORE_SLOTS: usize = 8;
    let (own, mut slots) = (nodes.lines().find(|line| line.contains("myself"))?, Vec::new());
    for range in own.split_whitespace().skip(FIELDS_BEFORE_SLOTS) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        slots.extend(first.parse::<usize>().ok()?..=last.parse().ok().filter(|&it| it < SLOTS)?);
    }
    Some(slots)
}
