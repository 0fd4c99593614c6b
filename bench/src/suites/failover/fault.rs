//! How the victim fails, and is mended.

use anyhow::Result;
use ringkv::Ring;
use rustix::process::Signal;

use crate::systems::{Host, Node, Nodes, Partition};

/// The node that founded the ring.
pub const VICTIM: usize = 0;
const LIBRARY: &str = "library";

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Kill,
    Freeze,
    CutBothWays,
    /// The victim is heard, and hears nobody.
    CutInbound,
    CutOutbound,
}

impl Fault {
    pub fn is_cut(self) -> bool {
        !matches!(self, Self::Kill | Self::Freeze)
    }

    /// Only cuts get proxies, which would accept connections for a dead node.
    pub fn host(self) -> Host {
        if self.is_cut() { Host::BehindProxy } else { Host::Plain }
    }

    pub fn inflict(self, nodes: &mut Nodes) -> Result<()> {
        let victim = vec![nodes.each()[VICTIM].name.clone()];
        let others = survivors(nodes).map(|it| it.name.clone()).chain([LIBRARY.into()]).collect();
        let cut = |these, those, one_way| nodes.network().cut(&Partition { these, those, one_way });
        match self {
            Self::Kill => nodes.each_mut()[VICTIM].process.kill(),
            Self::Freeze => nodes.each()[VICTIM].process.signal(Signal::STOP)?,
            Self::CutBothWays => cut(victim, others, false),
            Self::CutInbound => cut(others, victim, true),
            Self::CutOutbound => cut(victim, others, true),
        }
        Ok(())
    }

    pub fn mend(self, nodes: &mut Nodes) -> Result<()> {
        match self {
            Self::Kill => nodes.each_mut()[VICTIM].process.respawn()?,
            Self::Freeze => nodes.each()[VICTIM].process.signal(Signal::CONT)?,
            Self::CutBothWays | Self::CutInbound | Self::CutOutbound => nodes.network().heal(),
        }
        Ok(())
    }
}

pub fn survivors(nodes: &Nodes) -> impl Iterator<Item = &Node> {
    nodes.each().iter().enumerate().filter(|&(place, _)| place != VICTIM).map(|(_, node)| node)
}

/// A controller that is given only the victim's address, and that a cut parts from the victim.
pub async fn connect_through_victim(nodes: &Nodes) -> Result<Ring> {
    let ring = nodes.connector(VICTIM)?.connect().await?;
    nodes.network().name_stranger(LIBRARY);
    Ok(ring)
}
