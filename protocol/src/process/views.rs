//! Read views: tables kept as they stood at a cut, for as long as a controller reads from them.

use std::collections::BTreeMap;

use crate::keyspace::read_page;
use crate::limits::{FIRST_PAGES_BYTES, MAX_PAGE_BYTES, MAX_VIEWS, MIN_PAGE_BYTES, VIEW_PATIENCE};
use crate::message::Message;
use crate::range::{Allowance, Part, Range, Rest, ViewId, ViewRequest};
use crate::replica::Context;
use crate::table::Table;
use crate::time::Moment;
use crate::{Fault, PeerId, ProcessId};

#[derive(Default)]
pub(super) struct Views {
    /// By number, each with the moment at which it counts as abandoned.
    open: BTreeMap<u64, (Table, Moment)>,
}

impl Views {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn has_room_for(&self, more: usize) -> bool {
        self.open.len() + more <= MAX_VIEWS
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.open.values().map(|&(_, until)| until).min()
    }

    pub fn release_abandoned(&mut self, now: Moment) {
        self.open.retain(|_, &mut (_, until)| now < until);
    }

    /// The first page travels up the tree. A view is kept only if that page is not all.
    /// The wave's `ranges` share the room for first pages, which are read while writers wait.
    pub fn open(
        &mut self,
        cx: &mut Context<'_>,
        process: ProcessId,
        table: &Table,
        range: &Range,
        ranges: usize,
    ) -> Result<Option<Part>, Fault> {
        let processes = cx.view.map().settings.processes();
        let allowance = Allowance {
            // Twice its even share of a limit is nearly always enough.
            entries: range.limit.map_or(u64::MAX, |limit| {
                (limit / u64::from(processes)).saturating_add(1).saturating_mul(2)
            }),
            bytes: (FIRST_PAGES_BYTES / ranges / processes as usize)
                .clamp(MIN_PAGE_BYTES, MAX_PAGE_BYTES),
            first_is_due: false,
        };
        let mut page = read_page(table, range, allowance)?;
        let Rest::StartsAt(key) = &page.rest else {
            return Ok((!page.entries.is_empty()).then_some(Part { page, view: None }));
        };
        if key.len() > allowance.bytes {
            page.rest = Rest::Unknown;
        }
        let number = cx.rng.u64(..);
        self.open.insert(number, (table.freeze()?, cx.now.mono + VIEW_PATIENCE));
        Ok(Some(Part { page, view: Some(ViewId { process, node: cx.view.me, number }) }))
    }

    pub fn serve(
        &mut self,
        cx: &mut Context<'_>,
        reader: PeerId,
        number: u64,
        request: ViewRequest,
    ) -> Result<(), Fault> {
        let table = self.open.get_mut(&number).map(|(table, until)| {
            *until = cx.now.mono + VIEW_PATIENCE;
            &*table
        });
        match request {
            ViewRequest::Read { ticket, range, mut allowance } => {
                allowance.bytes = allowance.bytes.min(MAX_PAGE_BYTES);
                let page = table.map(|table| read_page(table, &range, allowance)).transpose()?;
                cx.send(reader, Message::Page(ticket, page));
            }
            ViewRequest::Keep => {}
            ViewRequest::Close => drop(self.open.remove(&number)),
        }
        Ok(())
    }
}
