//! What tests do to a ring, and what they can see of it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::watches::WatchStep;
use ringkv_protocol::controller::{self, Call, Done, Transact};
use ringkv_protocol::format::{Admin, Identity, Op, RingMap};
use ringkv_protocol::{Error, GroupId, PeerId};

use super::clock::Clock;
use super::disk::Disk;
use super::{CallId, CallRecord, Event, Host, HostId, Token, World, secs};

pub fn keyed(op: Op) -> Call {
    Call::Keyed { ops: vec![op], owner: None, via: None }
}

pub fn transact(ops: Vec<Op>) -> Call {
    Call::Transact(Box::new(Transact::new(ops)))
}

pub fn store(key: &str, value: &str) -> Call {
    let (key, value) = (Bytes::from(key.to_owned()), Bytes::from(value.to_owned()));
    keyed(Op::Store { key, value, ttl_millis: None })
}

pub fn retrieve(key: &str) -> Call {
    keyed(Op::Retrieve { key: key.to_owned().into() })
}

impl World {
    /// A settled ring with the default settings but for `m`. Its nodes are the first hosts.
    pub fn ring(seed: u64, m: u32, nodes: usize) -> Self {
        assert!(nodes <= 1 << m, "the ring would be full");
        let mut world = Self::new(seed, StatedSettings { m: Some(m), ..Default::default() });
        world.grow(nodes);
        world
    }

    /// Adds nodes, all at once, and lets the ring settle.
    pub fn grow(&mut self, nodes: usize) {
        for _ in 0..nodes {
            self.join();
        }
        self.settle();
    }

    /// Starts a new node, which is told of all the others. The first one founds the ring.
    pub fn join(&mut self) -> HostId {
        let host = self.add_node();
        self.restart(host);
        host
    }

    /// A host for a node, not yet started.
    pub fn add_node(&mut self) -> HostId {
        let host = self.add_host(format!("n{}", self.hosts.len()));
        self.readdress(host);
        host
    }

    /// A controller on a host of its own, connected.
    pub fn client(&mut self) -> HostId {
        let host = self.add_host(format!("c{}", self.hosts.len()));
        self.restart(host);
        self.wait("a client connects", |world| world.hosts[host].is_ready());
        host
    }

    fn add_host(&mut self, name: String) -> HostId {
        self.hosts.push(Host {
            identity: Identity::fresh(PeerId(self.rng.u64(..)), name.clone()),
            name,
            program: self.program.clone(),
            steps_to_live: None,
            address: None,
            id: None,
            capacity: None,
            clock: Clock::new(Duration::ZERO, self.now, 1000),
            disk: Disk::default(),
            run: None,
            ending: None,
        });
        self.hosts.len() - 1
    }

    /// Starts the host, and tells it where all the other nodes are.
    pub fn restart(&mut self, host: HostId) {
        let others: Vec<_> = self.nodes().into_iter().filter(|&other| other != host).collect();
        self.start(host, &others);
    }

    pub fn readdress(&mut self, host: HostId) {
        let port = self.next_serial();
        self.hosts[host].address = Some(format!("{}:{port}", self.hosts[host].name));
    }

    /// The hosts that are not clients, running or not.
    pub fn nodes(&self) -> Vec<HostId> {
        (0..self.hosts.len()).filter(|&host| self.hosts[host].address.is_some()).collect()
    }

    pub fn host_of(&self, peer: PeerId) -> Option<HostId> {
        self.hosts.iter().position(|host| host.peer() == peer)
    }

    /// Whether every node that a running host has heard of has since left or changed its address.
    pub fn is_stranded(&self, host: HostId) -> bool {
        let Some(run) = &self.hosts[host].run else { return false };
        let is_known = |node: &PeerId| {
            let address = self.host_of(*node).and_then(|host| self.hosts[host].address.as_ref());
            address.is_some_and(|address| {
                let noted = run.controller.directory().and_then(|it| it.address(*node));
                noted == Some(address) || run.seeds.contains(address)
            })
        };
        !self.map().members.keys().any(is_known)
    }

    /// The newest that any replica has applied.
    pub fn map(&self) -> &Arc<RingMap> {
        self.invariants.maps.last().expect("a ring was founded")
    }

    /// Of the running replicas that take themselves for the leader, the one with the latest term.
    pub fn leader(&self, group: GroupId) -> Option<HostId> {
        let term = |host: HostId| Some(self.hosts[host].summary(group).filter(|it| it.leads)?.term);
        (0..self.hosts.len()).filter_map(|it| Some((term(it)?, it))).max().map(|(_, host)| host)
    }

    #[track_caller]
    pub fn wait(&mut self, what: &str, holds: impl FnMut(&Self) -> bool) {
        assert!(self.run_until(secs(60), holds), "waited in vain until {what}");
    }

    /// Hands a call to the controller of a host that runs.
    pub fn begin(&mut self, host: HostId, call: Call, timeout: Duration) -> CallId {
        assert!(self.hosts[host].is_running());
        let (id, may_last) = (self.calls.len(), matches!(call, Call::Watch(_, WatchStep::More)));
        let input = controller::Input::Call(Token::Call(id), call, timeout);
        self.schedule(host, Duration::ZERO, Event::Controller(input));
        self.calls.push(CallRecord { host, start: self.now, end: None, may_last, result: None });
        id
    }

    /// Gives each result once.
    pub fn take_result(&mut self, call: CallId) -> Option<Result<Done, Error>> {
        self.calls[call].result.take()
    }

    #[track_caller]
    pub fn result(&mut self, call: CallId) -> Result<Done, Error> {
        self.wait("a call is answered (S24)", |world| world.calls[call].end.is_some());
        self.take_result(call).expect("the result was taken before")
    }

    pub fn call(&mut self, host: HostId, call: Call) -> Result<Done, Error> {
        let call = self.begin(host, call, DEFAULT_TIMEOUT);
        self.result(call)
    }

    /// What the key of a call with one operation held.
    pub fn value(&mut self, host: HostId, call: Call) -> Result<Option<String>, Error> {
        let (value, _) = self.call(host, call)?.into_value()?;
        Ok(value.map(|value| String::from_utf8_lossy(&value).into_owned()))
    }

    pub fn resize(&self, host: HostId, capacity: f64) -> Admin {
        Admin::Resize { node: self.hosts[host].peer(), capacity, epoch: self.map().epoch }
    }

    /// Returns once the leave has begun.
    pub fn leave(&mut self, caller: HostId, host: HostId) -> Result<(), Error> {
        self.call(caller, Call::Admin(Admin::Leave(self.hosts[host].peer()))).map(drop)
    }
}
