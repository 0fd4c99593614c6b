//! The ring under torture, and how each fault is done to it and undone.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::try_join_all;
use ringkv::{Cookie, Error, Ring};
use ringkv_actors::random;
use ringkv_protocol::base::limits::SILENT_AFTER;
use ringkv_protocol::format::Identity;
use rustix::process::Signal;
use tokio::time::sleep;

use super::cannot;
use super::network::Network;
use super::nodes::{LOOK_EVERY, Node, PATIENCE, Site};
use super::schedule::{CLIENTS, Change, Episode, Outage, Span};
use super::timeline::{Fault, Timeline};
use crate::cli::failure::Failure;

/// Dropping it kills the nodes.
pub struct Arena {
    nodes: Vec<Node>,
    site: Site,
    /// A connection that no partition cuts.
    operator: Ring,
    journal: File,
    timeline: Rc<Timeline>,
}

/// What the faults of one episode share.
struct Scene<'a> {
    site: &'a Site,
    operator: &'a Ring,
    timeline: &'a Timeline,
    seeds: Vec<String>,
}

impl Arena {
    pub async fn start(
        folder: &Path,
        names: &[String],
        settings: Vec<String>,
        threads: Option<usize>,
        timeline: Rc<Timeline>,
    ) -> Result<Self, Failure> {
        let journal = File::create(folder.join("faults.log")).map_err(cannot("make a log"))?;
        let secret = format!("{:016x}{:016x}", random()?, random()?);
        let site = Site {
            folder: folder.to_owned(),
            secret,
            settings,
            threads,
            network: Network::default(),
        };
        let mut nodes = Vec::new();
        for name in names {
            let mut node = Node::new(name, &site).await?;
            node.start(&site, &addresses(&nodes)).await?;
            nodes.push(node);
        }
        let operator = connect(&site, &nodes).await?;
        let arena = Self { nodes, site, operator, journal, timeline };
        arena.settle().await?;
        Ok(arena)
    }

    /// In the order of [`CLIENTS`].
    pub async fn connect_clients(&self) -> Result<Vec<Ring>, Failure> {
        self.site.network.name_stranger("operator");
        let mut clients = Vec::new();
        for name in CLIENTS {
            clients.push(connect(&self.site, &self.nodes).await?);
            self.site.network.name_stranger(name);
        }
        Ok(clients)
    }

    pub async fn settle(&self) -> Result<(), Failure> {
        self.operator.wait(Some(self.nodes.len())).await?;
        for node in &self.nodes {
            let identity = fs::read(self.site.folder.join(&node.name).join("node.json"));
            let identity = identity.and_then(|it| Ok(serde_json::from_slice::<Identity>(&it)?));
            let identity = identity.map_err(cannot(&format!("identify node {}", node.name)))?;
            self.site.network.identify(&node.name, identity.node);
        }
        Ok(())
    }

    pub fn check_health(&mut self) -> Result<(), Failure> {
        self.nodes.iter_mut().try_for_each(|node| node.check_health(&self.site))
    }

    /// Returns when every node runs again and every link is whole.
    pub async fn suffer(&mut self, episode: &Episode, clock: Duration) -> Result<(), Failure> {
        let now = humantime::format_rfc3339_millis(SystemTime::now());
        writeln!(self.journal, "{now} {clock:.3?} {episode:?}").map_err(cannot("write a log"))?;
        sleep(episode.calm_before).await;
        let Some((change, name)) = &episode.change else { return self.inflict(episode).await };
        self.settle().await?;
        if *change == Change::Join {
            self.nodes.push(Node::new(name, &self.site).await?);
        }
        let fault = match change {
            Change::Join | Change::Leave => Fault::Move,
            Change::Evict { .. } | Change::Wipe => Fault::Down(name.clone()),
        };
        self.timeline.begin(&fault, Instant::now());
        self.inflict(episode).await?;
        if *change == Change::Leave {
            for mut node in self.nodes.extract_if(.., |node| node.name == *name) {
                node.check_health(&self.site)?;
                node.wipe(&self.site)?;
            }
        }
        self.settle().await?;
        self.timeline.end(&fault, Instant::now());
        Ok(())
    }

    async fn inflict(&mut self, episode: &Episode) -> Result<(), Failure> {
        let seeds = addresses(&self.nodes);
        let names: Vec<_> = self.nodes.iter().map(|node| node.name.clone()).collect();
        let Self { site, operator, timeline, .. } = self;
        let scene = &Scene { site, operator, timeline, seeds };
        let nodes = try_join_all(self.nodes.iter_mut().map(|node| async move {
            let outage = episode.outages.iter().find(|(_, name, _)| *name == node.name);
            match (&episode.change, outage) {
                (Some((change, name)), _) if *name == node.name => {
                    scene.change(node, *change).await
                }
                (_, Some(&(outage, _, span))) => scene.interrupt(node, outage, span).await,
                _ => Ok(()),
            }
        }));
        let links = async {
            if let Some((partition, span)) = &episode.partition {
                sleep(span.after).await;
                let fault = Fault::of(partition, &names, episode.renewed());
                scene.timeline.begin(&fault, Instant::now());
                scene.site.network.cut(partition);
                sleep(span.lasts).await;
                scene.site.network.heal();
                scene.timeline.end(&fault, Instant::now());
            }
            Ok(())
        };
        tokio::try_join!(nodes, links).map(drop)
    }
}

impl Scene<'_> {
    async fn interrupt(&self, node: &mut Node, outage: Outage, span: Span) -> Result<(), Failure> {
        sleep(span.after).await;
        let fault = Fault::Down(node.name.clone());
        self.timeline.begin(&fault, Instant::now());
        match outage {
            Outage::Kill => node.kill()?,
            Outage::Pause => node.signal(Signal::STOP)?,
            Outage::Terminate => {
                node.signal(Signal::TERM)?;
                node.await_exit("SIGTERM").await?;
            }
        }
        sleep(span.lasts).await;
        match outage {
            Outage::Pause => node.signal(Signal::CONT)?,
            Outage::Kill | Outage::Terminate => node.start(self.site, &self.seeds).await?,
        }
        self.timeline.end(&fault, Instant::now());
        Ok(())
    }

    async fn change(&self, node: &mut Node, change: Change) -> Result<(), Failure> {
        let name = &node.name.clone();
        match change {
            Change::Join => {}
            Change::Leave => {
                self.insist(name, async || self.operator.leave(name).await).await?;
                return node.await_exit("it left").await;
            }
            Change::Evict { returns_early } => {
                node.kill()?;
                self.insist(name, async || self.operator.evict(name).await).await?;
                if !returns_early {
                    self.operator.wait(Some(self.seeds.len() - 1)).await?;
                }
            }
            Change::Wipe => {
                node.kill()?;
                node.wipe(self.site)?;
                // Behind a partition only silence shows its death, and until then its name is taken.
                sleep(2 * SILENT_AFTER).await;
            }
        }
        node.start(self.site, &self.seeds).await
    }

    /// Repeats an order to remove a node, which the other faults may well thwart for a while.
    async fn insist(
        &self,
        name: &str,
        order: impl AsyncFn() -> Result<(), Error>,
    ) -> Result<(), Failure> {
        let began = Instant::now();
        while let Err(error) = order().await {
            let members = self.operator.node_list().await;
            if members.is_ok_and(|members| members.iter().all(|member| member.name != name)) {
                break;
            }
            if began.elapsed() > PATIENCE {
                return Err(Failure::from(error).at(format!("node {name} cannot be removed")));
            }
            sleep(LOOK_EVERY).await;
        }
        Ok(())
    }
}

fn addresses(nodes: &[Node]) -> Vec<String> {
    nodes.iter().map(Node::address).collect()
}

async fn connect(site: &Site, nodes: &[Node]) -> Result<Ring, Error> {
    let connector = Ring::connector(addresses(nodes)).cookie(Cookie::new(&site.secret)?);
    connector.timeout(PATIENCE / 2).connect().await
}
