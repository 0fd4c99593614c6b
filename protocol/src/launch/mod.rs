//! How a node starts: it founds a ring, joins one, or resumes from its folder.
//!
//! [`Launch`] gives one step at a time, and is told the outcome of each. A kill between any two
//! leaves a folder from which the next start goes on.

mod founding;
mod herald;
mod identity;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::founding::founding_writes;
pub use self::herald::{herald_answer, herald_question};
use crate::base::limits::{DEFAULT_TIMEOUT, MAX_RETRY_PAUSE, SILENT_AFTER};
use crate::controller::{Call, Done};
use crate::format::{Admin, Applicant, Contact, Identity, RingMap, Version};
use crate::storage::disk::DataWrite;
use crate::{Error, PeerId, ReplicaId, RingId};

#[derive(Debug)]
pub enum Step {
    /// Atomic and durable.
    SaveIdentity(Identity),
    /// Replaces whatever stores there are with new ones, which durably hold this.
    CreateStores {
        writes: Vec<(ReplicaId, DataWrite)>,
        map: Arc<RingMap>,
    },
    /// Its outcome is [`Outcome::Opened`].
    OpenStores,
    /// It need not be durable before the next step.
    Delete(Vec<ReplicaId>),
    StartController {
        seeds: Vec<String>,
        map: Option<Arc<RingMap>>,
    },
    /// Closes its links too. Another may then be started.
    StopController,
    /// Its outcome is [`Outcome::Answered`].
    Call(Call, Duration),
    Pause(Duration),
    /// The last step.
    RunNode {
        contact: Contact,
        map: Arc<RingMap>,
    },
}

#[derive(Debug)]
pub enum Outcome {
    /// Also what to say to get the first step.
    Done,
    /// With the replicas of which either store has anything.
    Opened {
        map: Option<Arc<RingMap>>,
        replicas: BTreeSet<ReplicaId>,
    },
    Answered(Result<Done, Error>),
}

/// What a node is started with.
pub struct Setup {
    /// Its identity and the number of its start are taken from the folder.
    pub applicant: Applicant,
    pub version: Version,
    /// `None` for a node without a network.
    pub seeds: Option<Vec<String>>,
    /// How many empty nodes must meet before one of them makes a ring.
    pub bootstrap: Option<u32>,
    /// For errors.
    pub folder: String,
    /// Random, in case it founds one.
    pub new_ring: RingId,
}

pub struct Launch {
    setup: Setup,
    identity: Identity,
    steps: VecDeque<Step>,
    awaited: Awaited,
    last_excuse: Option<Error>,
}

/// What the next answer is to.
enum Awaited {
    Seeds,
    Admission,
    SeedsOfMember { map: Arc<RingMap>, leftovers: Vec<ReplicaId> },
}

impl Launch {
    pub fn new(mut setup: Setup, identity: Identity) -> Result<Self, Error> {
        (setup.applicant.node, setup.applicant.contact.start) =
            (identity.node, identity.starts + 1);
        if let Some(seeds) = &mut setup.seeds {
            seeds.extend(identity.rejoin_through.iter().cloned());
        }
        // A folder that has been in a ring never makes another.
        let is_used = identity.ring.or(identity.former_ring).is_some();
        if setup.bootstrap.take_if(|_| is_used).is_some() && identity.ring.is_none() {
            let folder = &setup.folder;
            tracing::info!("{folder} has left a ring, so it only joins; empty it for a new ring");
        }
        let steps = VecDeque::new();
        let mut launch =
            Self { setup, identity, steps, awaited: Awaited::Seeds, last_excuse: None };
        match launch.identity.ring {
            Some(_) => launch.steps.push_back(Step::OpenStores),
            None if launch.seeds().is_empty() && launch.setup.bootstrap.is_none() => {
                launch.found()?
            }
            None => launch.join(),
        }
        Ok(launch)
    }

    /// After an error, or [`Step::RunNode`], there is no next step.
    pub fn next(&mut self, outcome: Outcome) -> Result<Step, Error> {
        match outcome {
            Outcome::Done => {}
            Outcome::Opened { map, replicas } => self.resume(map, replicas)?,
            Outcome::Answered(Ok(Done::Chosen)) => {
                self.steps.push_back(Step::StopController);
                self.found()?
            }
            Outcome::Answered(answer) => self.on_answer(answer)?,
        }
        self.steps.pop_front().ok_or(Error::Stopped)
    }

    fn seeds(&self) -> Vec<String> {
        self.setup.seeds.clone().unwrap_or_default()
    }

    fn found(&mut self) -> Result<(), Error> {
        let Setup { applicant, version, folder, new_ring, .. } = &self.setup;
        // A service manager that restarts a node which has left must not start a second ring.
        if self.identity.former_ring.is_some() {
            return Err(Error::Refused(format!(
                "the node in {folder} has left its ring; give --join to join one, or delete the \
                 folder to make a new ring"
            )));
        }
        let map = Arc::new(RingMap::found(*new_ring, applicant, *version)?);
        if applicant.stated.storage_factor.is_some() && !map.settings.is_ordered() {
            tracing::warn!(
                "--storage-factor has no effect, since the new ring is not --partition ordered"
            );
        }
        tracing::info!("made ring {}", map.ring);
        self.steps.extend([
            Step::SaveIdentity(self.identity.clone()),
            Step::CreateStores { writes: founding_writes(&map).collect(), map: map.clone() },
            Step::StartController { seeds: self.seeds(), map: Some(map.clone()) },
        ]);
        self.run(map);
        Ok(())
    }

    fn join(&mut self) {
        self.steps.extend([
            // Saved first, so that a crash after admission comes back as the same member.
            Step::SaveIdentity(self.identity.clone()),
            Step::StartController { seeds: self.seeds(), map: None },
            self.look_for_ring(),
        ]);
    }

    fn look_for_ring(&self) -> Step {
        match self.setup.bootstrap {
            // The meeting goes on between calls, so this is only how soon the log tells of it.
            Some(nodes) => Step::Call(Call::Bootstrap(nodes), SILENT_AFTER),
            None => Step::Call(Call::Connect, DEFAULT_TIMEOUT),
        }
    }

    fn resume(
        &mut self,
        map: Option<Arc<RingMap>>,
        replicas: BTreeSet<ReplicaId>,
    ) -> Result<(), Error> {
        let Setup { applicant, folder, seeds, .. } = &self.setup;
        let map = map.filter(|map| Some(map.ring) == self.identity.ring);
        let map = map.ok_or_else(|| lacks_map(folder))?;
        applicant.check_resume(&map)?;
        let capacity = map.members.get(&applicant.node).map(|member| member.capacity);
        if let Some((stated, kept)) = applicant.capacity.zip(capacity).filter(|(a, b)| a != b) {
            let name = &applicant.name;
            tracing::warn!(
                "node {name} keeps its capacity of {kept}; to change it, use `ringkv capacity {name} {stated}`"
            );
        }
        if seeds.is_none() && map.members.len() > 1 {
            let advice =
                "this folder belongs to a ring of several nodes; give an address to listen on";
            return Err(Error::Invalid(advice.into()));
        }
        self.steps.extend([
            Step::StartController { seeds: self.seeds(), map: Some(map.clone()) },
            Step::Call(Call::Connect, SILENT_AFTER),
        ]);
        let leftovers = leftovers(&map, applicant.node, replicas);
        self.awaited = Awaited::SeedsOfMember { map, leftovers };
        Ok(())
    }

    fn on_answer(&mut self, answer: Result<Done, Error>) -> Result<(), Error> {
        match (
            std::mem::replace(&mut self.awaited, Awaited::Seeds),
            answer.and_then(Done::into_map),
        ) {
            // A member's seeds are only hints, but one that belongs to another ring shows a mistake.
            (Awaited::SeedsOfMember { .. }, Err(refusal @ Error::Refused(_))) => {
                return Err(refusal);
            }
            (Awaited::SeedsOfMember { map, leftovers }, _) => {
                self.steps.push_back(Step::Delete(leftovers));
                self.run(map);
            }
            (Awaited::Seeds, Ok(known)) => {
                let applicant = Box::new(self.setup.applicant.clone());
                let join = match known.version.min(self.setup.version) {
                    Version::FIRST => Admin::Join(applicant, known.epoch),
                    _ => Admin::JoinAs(applicant, known.epoch, self.setup.version),
                };
                self.steps.push_back(Step::Call(Call::Admin(join), DEFAULT_TIMEOUT));
                self.awaited = Awaited::Admission;
            }
            (Awaited::Admission, Ok(map)) => {
                self.steps.push_back(Step::CreateStores { writes: Vec::new(), map: map.clone() });
                self.run(map);
            }
            (
                awaited,
                Err(
                    excuse @ (Error::Unreachable(_)
                    | Error::Unavailable { .. }
                    | Error::Unknown(_)
                    | Error::Busy),
                ),
            ) => {
                if self.last_excuse.as_ref() != Some(&excuse) {
                    tracing::info!("waiting to join: {excuse}");
                }
                self.last_excuse = Some(excuse);
                // The ring that it found may have been wiped, and the others then need this node.
                if matches!(awaited, Awaited::Admission) && self.setup.bootstrap.is_some() {
                    let again = Step::StartController { seeds: self.seeds(), map: None };
                    self.steps.extend([Step::StopController, again]);
                }
                self.steps.extend([Step::Pause(MAX_RETRY_PAUSE), self.look_for_ring()]);
            }
            (_, Err(refusal)) => return Err(refusal),
        }
        Ok(())
    }

    fn run(&mut self, map: Arc<RingMap>) {
        let (identity, contact) =
            (self.identity.started_in(map.ring), self.setup.applicant.contact.clone());
        self.steps.extend([Step::SaveIdentity(identity), Step::RunNode { contact, map }]);
    }
}

/// What a crash left behind of replicas that the map shows to be gone.
fn leftovers(map: &RingMap, me: PeerId, mut stored: BTreeSet<ReplicaId>) -> Vec<ReplicaId> {
    for (_, seat) in map.seats_on(me) {
        stored.remove(&seat.replica);
    }
    // A later id belongs to a map that had not reached the disk, and will come again.
    stored.into_iter().filter(|replica| (1..map.next_replica).contains(replica)).collect()
}

pub fn lacks_map(folder: &str) -> Error {
    damaged(folder, "its store lacks the ring's map")
}

pub fn damaged(folder: &str, how: &str) -> Error {
    Error::Io(format!(
        "the data folder {folder} is damaged: {how}; move it aside and start with --join, so that \
         the other nodes rebuild this one"
    ))
}
