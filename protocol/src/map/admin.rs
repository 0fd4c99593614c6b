//! Joins, leaves, evictions and changes of capacity, and when each is refused.

use std::collections::{BTreeMap, VecDeque};

use crate::base::limits::REPLACE_NAMESAKE_AFTER;
use crate::base::settings::{check_capacity, check_name};
use crate::base::time::Moment;
use crate::format::{Admin, Applicant, Intervals, Member, Plan, RingMap, Seat, Version};
use crate::placement::choose_id;
use crate::ring::status::Move;
use crate::ring::view::View;
use crate::{Error, GroupId, PeerId, ProcessId, RingId, State};

impl Applicant {
    pub fn check(&self) -> Result<(), Error> {
        check_name(&self.name)?;
        self.stated.or_defaults()?;
        self.capacity.map_or(Ok(()), check_capacity)
    }

    /// Refuses flags that contradict what the ring knows of this member.
    pub fn check_resume(&self, map: &RingMap) -> Result<(), Error> {
        self.stated.check_against(&map.settings)?;
        match (map.members.get(&self.node), self.id) {
            (Some(member), Some(id)) if id != member.id => Err(Error::Refused(format!(
                "node {} has id {}, not {id}; leave --id out, or let it leave and join again",
                member.name, member.id
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn member(&self, id: ProcessId) -> Member {
        Member {
            name: self.name.clone(),
            id,
            capacity: self.capacity.unwrap_or(1.0),
            resized_at: 0,
            contact: self.contact.clone(),
            state: State::Joining,
            evicted: false,
        }
    }
}

impl RingMap {
    /// Carries the request out, or refuses it and changes nothing.
    pub(super) fn administer(
        &mut self,
        admin: &Admin,
        view: &View,
        now: Moment,
    ) -> Result<(), Error> {
        match *admin {
            Admin::Read => Ok(()),
            Admin::Join(ref applicant, epoch) => {
                self.admit(applicant, (epoch, Version::FIRST), view, now)
            }
            Admin::JoinAs(ref applicant, epoch, version) => {
                self.admit(applicant, (epoch, version), view, now)
            }
            Admin::Leave(node) => self.begin_leave(node),
            Admin::Evict(node) if view.is_up(node) && self.members.contains_key(&node) => {
                let name = self.name_of(node);
                Err(Error::Refused(format!(
                    "node {name} is up; use `leave {name}`, or stop it first"
                )))
            }
            Admin::Evict(node) => self.evict(node),
            Admin::Resize { node, capacity, epoch } => self.resize(node, capacity, epoch),
        }
    }

    fn admit(
        &mut self,
        applicant: &Applicant,
        (asked_at, version): (u64, Version),
        view: &View,
        now: Moment,
    ) -> Result<(), Error> {
        // It may be a late repeat from a node that has since been admitted and is gone for good,
        // or from one that had no way to state its version.
        if asked_at < self.joins_from && !self.members.contains_key(&applicant.node) {
            let cause = "its members have just changed".into();
            return Err(Error::Unavailable { process: None, cause });
        }
        applicant.check()?;
        applicant.stated.check_against(&self.settings)?;
        if self.members.contains_key(&applicant.node) {
            return Ok(());
        }
        if version < self.version {
            return Err(Error::Refused(format!(
                "the ring has version {}, and the program of node {} knows only version {version}; upgrade ringkv there",
                self.version, applicant.name
            )));
        }
        let replaced = self.dead_namesake(&applicant.name, view, now)?;
        let id = self.free_id(applicant.id, replaced)?;
        self.members.insert(applicant.node, applicant.member(id));
        self.evicted.retain(|&node| node != applicant.node);
        if let Some(member) = replaced.and_then(|node| self.members.get_mut(&node)) {
            member.state.advance(State::Leaving);
            member.evicted = true;
        }
        self.retarget();
        Ok(())
    }

    /// A node that lost its data comes back under its old name, and takes over from its old self.
    fn dead_namesake(&self, name: &str, view: &View, now: Moment) -> Result<Option<PeerId>, Error> {
        let mut holders = self.members.iter().filter(|(_, member)| !member.evicted);
        let Some((&holder, _)) = holders.find(|(_, member)| member.name == name) else {
            return Ok(None);
        };
        match view.down_for(holder, now) {
            Some(silence) if silence >= REPLACE_NAMESAKE_AFTER => Ok(Some(holder)),
            Some(_) => {
                let cause = format!("it is not yet sure that the earlier node {name} is dead");
                Err(Error::Unavailable { process: None, cause })
            }
            None => Err(Error::Refused(format!(
                "the ring has a live node named {name}; choose another --name"
            ))),
        }
    }

    fn free_id(
        &self,
        wanted: Option<ProcessId>,
        replaced: Option<PeerId>,
    ) -> Result<ProcessId, Error> {
        let others = self.members.iter().filter(|&(&node, _)| Some(node) != replaced);
        let mut holders = others.map(|(_, member)| member).filter(|member| !member.evicted);
        let taken: Vec<_> = holders.clone().map(|member| member.id).collect();
        let m = self.settings.m;
        let chosen = choose_id(m, &taken).ok_or_else(|| {
            let most = taken.len();
            Error::Refused(format!(
                "the ring is full: with m = {m} it has room for {most}; let a node leave first, or restore a snapshot into a ring with a larger m"
            ))
        })?;
        let id = wanted.or(replaced.map(|node| self.members[&node].id)).unwrap_or(chosen);
        self.settings.check_process(id)?;
        match holders.find(|member| member.id == id) {
            None => Ok(id),
            Some(holder) => Err(Error::Refused(format!(
                "node {} has id {id}; choose another --id, or leave the flag out",
                holder.name
            ))),
        }
    }

    fn begin_leave(&mut self, node: PeerId) -> Result<(), Error> {
        if self.hosts().iter().all(|host| host.node == node) {
            return Err(Error::Refused(format!(
                "{} is the last node, and its data would have nowhere to go; add a node first, or \
                 just stop this one",
                self.name_of(node)
            )));
        }
        if self.members.get_mut(&node).is_some_and(|member| member.state.advance(State::Leaving)) {
            self.retarget();
        }
        Ok(())
    }

    /// An eviction is a leave that nobody asked the node about: moves never need the node's help.
    pub(super) fn evict(&mut self, node: PeerId) -> Result<(), Error> {
        let was_leaving =
            self.members.get(&node).is_none_or(|member| member.state == State::Leaving);
        self.begin_leave(node)?;
        self.members.entry(node).and_modify(|member| member.evicted |= !was_leaving);
        Ok(())
    }

    fn resize(&mut self, node: PeerId, capacity: f64, asked_at: u64) -> Result<(), Error> {
        check_capacity(capacity)?;
        let name = self.name_of(node).to_owned();
        let Some(member) = self.members.get_mut(&node).filter(|it| it.state != State::Leaving)
        else {
            return Err(Error::Refused(format!("node {name} is leaving, and will have no share")));
        };
        if member.capacity == capacity {
            return Ok(());
        }
        // It may be a late repeat, which must not undo what was asked for since.
        if member.resized_at > asked_at {
            return Err(Error::Refused(format!(
                "the capacity of node {name} has just been changed to {}; ask again to change it",
                member.capacity
            )));
        }
        (member.capacity, member.resized_at) = (capacity, self.epoch);
        self.retarget();
        Ok(())
    }

    /// What would move if the node had this capacity.
    pub fn moves_on_resize(&self, node: PeerId, capacity: f64) -> Result<Vec<Move>, Error> {
        let mut after = self.clone();
        after.resize(node, capacity, self.epoch)?;
        Ok(self.moves_to(&after))
    }

    /// What would move if the node left.
    pub fn moves_on_leave(&self, node: PeerId) -> Result<Vec<Move>, Error> {
        let mut after = self.clone();
        after.begin_leave(node)?;
        Ok(self.moves_to(&after))
    }

    fn moves_to(&self, after: &Self) -> Vec<Move> {
        let name = |&node: &PeerId| self.name_of(node).to_owned();
        let only_in = |these: &[PeerId], those: &[PeerId]| {
            these.iter().filter(|node| !those.contains(node)).map(name).collect()
        };
        let moved = |process| {
            let group = GroupId::Process(process);
            let (old, new) = (&self.plan(group).target, &after.plan(group).target);
            let new_leader = new.first().filter(|&leader| Some(leader) != old.first()).map(name);
            Move { process, copy_to: only_in(new, old), drop_from: only_in(old, new), new_leader }
        };
        let matters = |it: &Move| {
            it.new_leader.is_some() || !it.copy_to.is_empty() || !it.drop_from.is_empty()
        };
        (0..self.settings.processes()).map(moved).filter(matters).collect()
    }
}

impl RingMap {
    /// A new ring, whose founder holds everything.
    pub fn found(ring: RingId, founder: &Applicant, version: Version) -> Result<Self, Error> {
        founder.check()?;
        let settings = founder.stated.or_defaults()?;
        let id = founder.id.unwrap_or(0);
        settings.check_process(id)?;
        let node = founder.node;
        let groups = (0..settings.processes()).map(GroupId::Process).chain([GroupId::Map]);
        let plans: BTreeMap<_, _> = (groups.zip(1..))
            .map(|(group, replica)| {
                let seats = vec![Seat { replica, node, state: State::Available }];
                (group, Plan { target: vec![node], seats, order: 0 })
            })
            .collect();
        let mut member = founder.member(id);
        member.state.advance(State::Available);
        Ok(Self {
            version,
            ring,
            settings,
            epoch: 1,
            members: [(node, member)].into(),
            evicted: VecDeque::new(),
            joins_from: 0,
            next_replica: plans.len() as u64 + 1,
            plans,
            intervals: settings
                .is_ordered()
                .then(|| Intervals::new(settings.storage_factor).into()),
        })
    }
}
