//! Read views: tables kept as they stood at a cut, for as long as a controller reads from them.

use std::collections::BTreeMap;

use crate::base::limits::{
    FIRST_PAGES_BYTES, MAX_PAGE_BYTES, MAX_VIEWS, MIN_PAGE_BYTES, VIEW_PATIENCE,
};
use crate::base::range::Range;
use crate::base::time::Moment;
use crate::format::{Allowance, Message, Part, Rest, ViewId, ViewRequest};
use crate::group::replica::Context;
use crate::keyspace::read_page;
use crate::storage::table::Table;
use crate::{Fault, PeerId, ProcessId};

#[derive(Default)]
pub(super) struct Views {
    open: BTreeMap<u64, View>,
}

struct View {
    table: Table,
    /// What it was opened for. Keys beyond may have been listed by their previous owner.
    range: Range,
    abandoned_at: Moment,
}

/// For a first page that travels up the tree. The wave's `ranges` share the room for first pages,
/// which are read while writers wait.
pub(super) fn allowance_in_tree(processes: u32, range: &Range, ranges: usize) -> Allowance {
    Allowance {
        // Twice its even share of a limit is nearly always enough.
        entries: range.limit.map_or(u64::MAX, |limit| {
            (limit / u64::from(processes)).saturating_add(1).saturating_mul(2)
        }),
        bytes: (FIRST_PAGES_BYTES / ranges / processes as usize)
            .clamp(MIN_PAGE_BYTES, MAX_PAGE_BYTES),
        first_is_due: false,
    }
}

impl Views {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn has_room_for(&self, more: usize) -> bool {
        self.open.len() + more <= MAX_VIEWS
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.open.values().map(|view| view.abandoned_at).min()
    }

    pub fn release_abandoned(&mut self, now: Moment) {
        self.open.retain(|_, view| now < view.abandoned_at);
    }

    /// Gives the first page. A view is kept only if that is not all.
    pub fn open(
        &mut self,
        cx: &mut Context<'_>,
        process: ProcessId,
        table: &Table,
        range: &Range,
        allowance: Allowance,
    ) -> Result<Option<Part>, Fault> {
        let mut page = read_page(table, range, allowance)?;
        let Rest::StartsAt(key) = &page.rest else {
            return Ok((!page.entries.is_empty()).then_some(Part { page, view: None }));
        };
        if key.len() > allowance.bytes {
            page.rest = Rest::Unknown;
        }
        let number = cx.rng.u64(..);
        let (table, abandoned_at) = (table.freeze()?, cx.now.mono + VIEW_PATIENCE);
        self.open.insert(number, View { table, range: range.clone(), abandoned_at });
        Ok(Some(Part { page, view: Some(ViewId { process, node: cx.view.me, number }) }))
    }

    pub fn serve(
        &mut self,
        cx: &mut Context<'_>,
        reader: PeerId,
        number: u64,
        request: ViewRequest,
    ) -> Result<(), Fault> {
        let view = self.open.get_mut(&number).map(|view| {
            view.abandoned_at = cx.now.mono + VIEW_PATIENCE;
            &*view
        });
        match request {
            ViewRequest::Read { ticket, range, mut allowance } => {
                allowance.bytes = allowance.bytes.min(MAX_PAGE_BYTES);
                let read =
                    |view: &View| read_page(&view.table, &range.within(&view.range), allowance);
                let page = view.map(read).transpose()?;
                cx.send(reader, Message::Page(ticket, page));
            }
            ViewRequest::Keep => {}
            ViewRequest::Close => drop(self.open.remove(&number)),
        }
        Ok(())
    }
}
