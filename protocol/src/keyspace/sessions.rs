//! Runs each tagged write once. Its receipt answers a repeat, until the controller confirms it or
//! its session lapses. A write that may have been forgotten never runs.

use std::mem::take;
use std::sync::Arc;

use smallvec::smallvec;

use super::Output;
use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::codec::{decode, encode_into, encoded_size};
use crate::format::rows::receipt_row;
use crate::format::{
    Held, Keyspace, Place, Receipt, SESSION_RULES, Session, Sessions, Tag, TransactionId, Vote,
};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

impl Keyspace {
    /// It looks for a repeat before it looks at who owns the keys, which may have moved since.
    pub(super) fn run_once(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        tag: Tag,
        run: impl FnOnce(&mut Self, &mut Table) -> Result<Option<Receipt>, Fault>,
    ) -> Result<Output, Fault> {
        if let Some(answer) = Arc::make_mut(&mut self.sessions).admit(table, stamp.wall, tag)? {
            return Ok(answer);
        }
        let Some(receipt) = run(self, table)? else { return Ok(Output::Locked) };
        Arc::make_mut(&mut self.sessions).keep(table, tag, &receipt)?;
        Ok(receipt.into())
    }

    /// Gives the part's vote, if it has had one. It works even when receipts are at their bound,
    /// because other processes keep keys locked until it has.
    pub(super) fn fence(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        TransactionId { session, number, begun_at }: TransactionId,
    ) -> Result<Output, Fault> {
        let tag = Tag { session, number, confirmed: 0, begun_at, patience_seconds: 0 };
        let sessions = Arc::make_mut(&mut self.sessions);
        let answer = sessions.admit(table, stamp.wall, tag)?;
        // So it stays shut out after its session has been dropped.
        sessions.by_id.entry(session).and_modify(|it| it.latest = it.latest.max(begun_at));
        if let Some(answer) = answer.filter(|answer| *answer != Output::Busy) {
            return Ok(answer);
        }
        sessions.keep(table, tag, &Receipt::Vote(Vote::Again))?;
        Ok(Output::Vote(Vote::Again))
    }

    /// How many receipts it holds.
    pub fn receipts(&self) -> u64 {
        self.sessions.held.receipts
    }
}

impl Sessions {
    /// Whether the part would not run if it came, now or at any later time.
    pub(super) fn shuts_out(
        &self,
        TransactionId { session, number, begun_at }: TransactionId,
    ) -> bool {
        self.by_id.get(&session).map_or(begun_at <= self.forgotten_through, |session| {
            session.position_of(number).is_ok()
                || begun_at <= session.forgotten_through
                || (number < session.confirmed && begun_at <= session.latest)
        })
    }

    /// Gives the answer to a write that must not run.
    fn admit(
        &mut self,
        table: &mut Table,
        now: WallMillis,
        tag: Tag,
    ) -> Result<Option<Output>, Fault> {
        if !self.by_id.contains_key(&tag.session) {
            // Read first, so that those who make room for it do not count against it.
            let forgotten_through = self.forgotten_through;
            if tag.begun_at <= forgotten_through {
                return Ok(Some(Output::Forgotten(forgotten_through)));
            }
            self.drop_down_to(table, SESSION_RULES.sessions - 1, |_| true);
            self.by_id.insert(tag.session, Session { forgotten_through, ..Session::default() });
        }
        let session = self.by_id.entry(tag.session).or_default();
        let patience = u64::from(tag.patience_seconds.min(SESSION_RULES.patience_seconds)) * 1000;
        let lapses_at = now.saturating_add(patience + SESSION_RULES.grace_millis);
        session.lapses_at = session.lapses_at.max(lapses_at);
        session.confirm(tag.session, tag.confirmed, table, &mut self.held);
        if let Ok(at) = session.position_of(tag.number) {
            let receipt: Receipt = match &session.receipts[at].1 {
                Place::Here(bytes) => decode(bytes)?,
                Place::Row { .. } => {
                    let row = table.get(&receipt_row(tag.session, tag.number))?;
                    decode(&row.ok_or_else(|| Fault("a write's receipt is missing".into()))?)?
                }
            };
            return Ok(Some(receipt.into()));
        }
        if tag.number < session.confirmed || tag.begun_at <= session.forgotten_through {
            return Ok(Some(Output::Forgotten(session.forgotten_through)));
        }
        // A session's oldest write always runs, since no other's receipt can be confirmed before it.
        let is_full = self.held.receipts >= SESSION_RULES.receipts
            || self.held.bytes_in_rows >= SESSION_RULES.bytes_in_rows;
        Ok((is_full && tag.number > session.confirmed).then_some(Output::Busy))
    }

    /// Most receipts are small and confirmed at once, and would cost more as rows than the write.
    fn keep(&mut self, table: &mut Table, tag: Tag, receipt: &Receipt) -> Result<(), Fault> {
        let mut encoded = smallvec![0; encoded_size(receipt)];
        encode_into(receipt, &mut encoded);
        let bytes = encoded.len() as u64;
        self.held.receipts += 1;
        let place = if self.held.bytes_here + bytes <= SESSION_RULES.bytes_here {
            self.held.bytes_here += bytes;
            Place::Here(encoded)
        } else {
            self.held.bytes_in_rows += bytes;
            table.replace(receipt_row(tag.session, tag.number), Some(encoded.into_vec().into()))?;
            Place::Row { bytes }
        };
        let session = self.by_id.entry(tag.session).or_default();
        session.latest = session.latest.max(tag.begun_at);
        let (Ok(at) | Err(at)) = session.position_of(tag.number);
        session.receipts.insert(at, (tag.number, place));
        Ok(())
    }

    /// When there is next a receipt to remove.
    pub(super) fn lapse_at(&self) -> Option<WallMillis> {
        self.by_id.values().filter(|it| !it.receipts.is_empty()).map(|it| it.lapses_at).min()
    }

    /// A few lapsed sessions stay without their receipts, so that a controller with a wrong clock
    /// is seldom the one that moves `forgotten_through`.
    pub(super) fn lapse(&mut self, table: &mut Table, now: WallMillis) {
        for (&id, session) in self.by_id.iter_mut().filter(|(_, it)| it.lapses_at <= now) {
            session.clear(id, table, &mut self.held);
        }
        self.drop_down_to(table, SESSION_RULES.lapsed_sessions, |it| it.lapses_at <= now);
    }

    /// Of the sessions that count, it drops those without receipts first, and then the stalest.
    fn drop_down_to(&mut self, table: &mut Table, most: usize, counts: impl Fn(&Session) -> bool) {
        if self.by_id.len() <= most {
            return;
        }
        let rank = |it: &Session| (it.receipts.front().map(|_| it.lapses_at), it.latest);
        let counted = self.by_id.iter().filter(|(_, it)| counts(it));
        let mut ranked: Vec<_> = counted.map(|(&id, it)| (rank(it), id)).collect();
        let excess = ranked.len().saturating_sub(most);
        if excess > 0 {
            ranked.select_nth_unstable(excess - 1);
        }
        for &(_, id) in &ranked[..excess] {
            let mut session = self.by_id.remove(&id).unwrap_or_default();
            session.clear(id, table, &mut self.held);
            self.forgotten_through = self.forgotten_through.max(session.latest);
        }
    }
}

impl Session {
    fn position_of(&self, number: u64) -> Result<usize, usize> {
        self.receipts.binary_search_by_key(&number, |&(number, _)| number)
    }

    fn confirm(&mut self, id: u64, below: u64, table: &mut Table, held: &mut Held) {
        self.confirmed = self.confirmed.max(below);
        while let Some((number, place)) = self.receipts.pop_front_if(|it| it.0 < below) {
            held.release(id, number, &place, table);
        }
    }

    fn clear(&mut self, id: u64, table: &mut Table, held: &mut Held) {
        for (number, place) in take(&mut self.receipts) {
            self.confirmed = self.confirmed.max(number.saturating_add(1));
            held.release(id, number, &place, table);
        }
    }
}

impl Held {
    fn release(&mut self, session: u64, number: u64, place: &Place, table: &mut Table) {
        self.receipts -= 1;
        match place {
            Place::Here(bytes) => self.bytes_here -= bytes.len() as u64,
            &Place::Row { bytes } => {
                self.bytes_in_rows -= bytes;
                table.remove_known(receipt_row(session, number), bytes as usize);
            }
        }
    }
}
