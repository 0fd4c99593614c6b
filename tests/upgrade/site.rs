//! A ring whose nodes each run the released program or the upgraded one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures_util::TryStreamExt;
use ringkv::Range;
use rustix::process::Signal;
use serde_json::Value;

use crate::common::{Cluster, Outcome, Process};
use crate::load::{Ledger, Load};

/// The keys that the released program stores first.
pub const FILLED: usize = 30_000;

#[derive(Clone, Copy, Debug)]
pub enum Program {
    Released,
    Upgraded,
}

impl Program {
    fn path(self) -> PathBuf {
        let variable = match self {
            Self::Released => "RINGKV_RELEASED",
            Self::Upgraded => "RINGKV_UPGRADED",
        };
        let path = std::env::var_os(variable).expect("start this with tests/upgrade/run");
        std::fs::canonicalize(path).expect(variable)
    }
}

pub struct Site {
    pub load: Load,
    pub cluster: Cluster,
    settings: String,
    /// A node keeps its address through restarts, as it would on a machine of its own.
    addresses: BTreeMap<String, String>,
}

impl Site {
    /// Three released nodes with their keys, and no load yet.
    pub fn released(partition: &str) -> Self {
        let settings =
            format!("--m 5 --partition {partition} --storage-factor 200 --redis 127.0.0.1:0");
        let mut site = Self {
            load: Load::default(),
            cluster: Cluster::new(),
            settings,
            addresses: BTreeMap::new(),
        };
        ["a", "b", "c"].into_iter().for_each(|name| site.start(name, Program::Released));
        site.cluster.settle();
        let shell = Process::spawn(&mut site.cluster.command("shell"));
        shell.feed(format!("fill {FILLED}\n").as_bytes()).finish().text();
        site.cluster.settle();
        site
    }

    pub fn with(&mut self, program: Program) -> &mut Cluster {
        self.cluster.ringkv = program.path();
        &mut self.cluster
    }

    pub fn launch(&mut self, name: &str, program: Program) {
        // Connections come from 127.0.0.1, so none of them takes the port while the node is down.
        let listen = self.addresses.get(name).map_or("127.0.0.2:0", String::as_str);
        let flags = format!("{} --listen {listen}", self.settings);
        self.with(program).launch(name, &flags);
    }

    pub fn await_available(&mut self, name: &str) {
        self.addresses.insert(name.into(), self.cluster.await_available(name));
    }

    pub fn start(&mut self, name: &str, program: Program) {
        self.launch(name, program);
        self.await_available(name);
    }

    pub fn attach_clients(&mut self, name: &str) {
        self.load.attach(name, self.cluster.process(name).word_after(", Redis at "));
    }

    /// No replica may have failed on what a node of the other program sent it.
    pub fn end(&mut self, name: &str, signal: Option<Signal>) -> Outcome {
        self.load.detach(name);
        signal.into_iter().for_each(|signal| self.cluster.process(name).signal(signal));
        let outcome = self.cluster.await_exit(name);
        for trouble in ["panicked", "restarts from its disk", "not a message"] {
            assert!(!outcome.stderr.contains(trouble), "node {name}: {}", outcome.stderr);
        }
        outcome
    }

    pub fn status(&mut self) -> Value {
        self.with(Program::Upgraded).run("status --json").json()
    }

    /// Lists the whole ring, which must hold the filled keys and what the ledger allows.
    pub fn assert_holds(&self, ledger: &Ledger) -> usize {
        let list = async {
            self.cluster.connect().await.range(Range::all()).try_collect::<Vec<_>>().await
        };
        let entries = tokio::runtime::Runtime::new().unwrap().block_on(list).unwrap();
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let mut stored: BTreeMap<_, _> =
            entries.iter().map(|it| (text(&it.key), text(&it.value))).collect();
        for number in 1..=FILLED {
            assert_eq!(stored.remove(&format!("key:{number}")), Some(format!("value:{number}")));
        }
        for (key, possible) in ledger {
            assert!(possible.contains(&stored.remove(key)), "{key} has lost a write");
        }
        assert_eq!(stored.keys().next(), None, "nobody stored this");
        entries.len()
    }
}
