//! Read views: tables kept as they stood at a cut, for as long as a controller reads from them.

use std::collections::BTreeMap;

use crate::base::limits::{
    FIRST_PAGES_BYTES, MAX_PAGE_BYTES, MAX_VALUE_BYTES, MAX_VIEWS, MIN_PAGE_BYTES, VIEW_PATIENCE,
};
use crate::base::memory::Use;
use crate::base::range::Range;
use crate::base::time::Moment;
use crate::format::{Allowance, Message, Part, Rest, Tally, ViewId, ViewRequest};
use crate::group::replica::Context;
use crate::keyspace::{Dead, read_page};
use crate::storage::table::Table;
use crate::{Fault, PeerId, ProcessId};

#[derive(Default)]
pub(super) struct Views {
    open: BTreeMap<u64, View>,
}

struct View {
    table: Table,
    dead: Dead,
    /// What it was opened for. Keys beyond may have been listed by their previous owner.
    range: Range,
    abandoned_at: Moment,
    read_at: Moment,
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

fn hold_too_much(cx: &Context<'_>) -> bool {
    cx.pins_too_much || !cx.memory.has_room(Use::Views)
}

/// For views that no reader will ever hear of.
pub(super) fn close<'a>(cx: &mut Context<'_>, tallies: impl IntoIterator<Item = &'a Tally>) {
    for view in tallies.into_iter().flat_map(Tally::views) {
        cx.send(view.node, Message::View(view, ViewRequest::Close));
    }
}

impl Views {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn has_room_for(&self, cx: &Context<'_>, more: usize) -> bool {
        more == 0 || (self.open.len() + more <= MAX_VIEWS && !hold_too_much(cx))
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.open.values().map(|view| view.abandoned_at).min()
    }

    /// When views hold too much, those that are not being read make way for the others.
    pub fn release_abandoned(&mut self, cx: &Context<'_>) {
        let is_in_use =
            |view: &View| cx.now.mono < view.read_at + VIEW_PATIENCE || !hold_too_much(cx);
        self.open.retain(|_, view| cx.now.mono < view.abandoned_at && is_in_use(view));
    }

    /// Gives the first page. A view is kept only if that is not all.
    pub fn open(
        &mut self,
        cx: &mut Context<'_>,
        process: ProcessId,
        (table, dead): (&Table, Dead),
        range: &Range,
        allowance: Allowance,
    ) -> Result<Option<Part>, Fault> {
        let mut page = read_page(table, dead, range, allowance)?;
        let Rest::StartsAt(key) = &page.rest else {
            return Ok((!page.entries.is_empty()).then_some(Part { page, view: None }));
        };
        if key.len() > allowance.bytes {
            page.rest = Rest::Unknown;
        }
        let number = cx.rng.u64(..);
        let (table, abandoned_at) = (table.freeze()?, cx.now.mono + VIEW_PATIENCE);
        self.open.insert(
            number,
            View { table, dead, range: range.clone(), abandoned_at, read_at: cx.now.mono },
        );
        Ok(Some(Part { page, view: Some(ViewId { process, node: cx.view.me, number }) }))
    }

    pub fn serve(
        &mut self,
        cx: &mut Context<'_>,
        reader: PeerId,
        number: u64,
        request: ViewRequest,
    ) -> Result<(), Fault> {
        let mut view = self.open.get_mut(&number);
        view.iter_mut().for_each(|view| view.abandoned_at = cx.now.mono + VIEW_PATIENCE);
        match request {
            ViewRequest::Read { ticket, range, mut allowance } => {
                allowance.bytes = allowance.bytes.min(MAX_PAGE_BYTES);
                let is_large = view.as_ref().is_some_and(|it| it.table.size().large_rows > 0);
                let bytes = if is_large && allowance.first_is_due { MAX_VALUE_BYTES } else { 0 };
                // The reader asks again.
                let Some(_room) = cx.room_for_reply(reader, bytes) else { return Ok(()) };
                let read = |view: &mut View| {
                    view.read_at = cx.now.mono;
                    read_page(&view.table, view.dead, &range.within(&view.range), allowance)
                };
                let page = view.map(read).transpose()?;
                cx.send(reader, Message::Page(ticket, page));
            }
            ViewRequest::Keep => {}
            ViewRequest::Close => drop(self.open.remove(&number)),
        }
        Ok(())
    }
}
