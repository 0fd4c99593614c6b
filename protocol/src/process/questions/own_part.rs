//! One process's answer for its own keys.

use super::colour::Red;
use crate::base::interval::Interval;
use crate::base::limits::WRITERS_WITHIN;
use crate::base::range::{Order, parts_of};
use crate::format::{
    Coverage, Findings, Keyspace, Page, Part, Question, Rest, Since, Strand, Tally,
};
use crate::group::replica::Context;
use crate::keyspace::Dead;
use crate::process::core::{Core, readable_parcel};
use crate::process::views::{Views, allowance_in_tree};
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

pub(super) fn own_part(
    cx: &mut Context<'_>,
    core: &mut Core,
    questions: &[Question],
    red: Option<Red>,
) -> Result<Findings, Fault> {
    let (keyspace, table, process) = (core.group.service(), core.group.table(), core.id);
    let ranges = questions.iter().filter(|question| question.is_range()).count();
    let lacks_views = !core.views.has_room_for(cx, ranges);
    let since = Since::Offset(keyspace.history.end());
    let mut tallies_of = |cx: &mut Context<'_>,
                          (table, dead, count): (&Table, Dead, u64),
                          own: Option<&Interval>| {
        let tallies = questions.iter().map(|question| {
            if lacks_views && question.is_range() {
                return Ok(Tally::default());
            }
            let mut tally =
                tally(cx, &mut core.views, (process, table, dead, count), question, ranges)?;
            if let Question::Watched(range) = question
                && let Some(keys) = own.and_then(|own| own.shared_with(&parts_of(range).0))
            {
                let rest = Rest::History(Box::new(Strand { keys, process, since }));
                tally.parts.push(Part { page: Page { entries: Vec::new(), rest }, view: None });
            }
            Ok(tally)
        });
        tallies.collect::<Result<Vec<_>, Fault>>()
    };
    // A writer who is held sends nothing more, so the time spent red does not count as quiet.
    let (proof, since) = red.map_or((0, cx.now.mono), |red| (red.proof, red.since));
    let has_writers = core.written_at.is_some_and(|at| since < at + WRITERS_WITHIN);
    let mut findings = Findings { proof, has_writers, lacks_views, ..Findings::default() };
    let count =
        if questions.contains(&Question::NumKeys) { keyspace.live_count(table)? } else { 0 };
    let all = Interval::default();
    let own = keyspace.tenure().map_or(Some(&all), |tenure| tenure.interval.as_ref());
    findings.tallies = tallies_of(cx, (table, keyspace.dead(), count), own)?;
    if let Some(tenure) = keyspace.tenure().filter(|_| !questions.is_empty()) {
        let mut sealed = None;
        if let Some(seal) = &tenure.sealed
            && let Some(parcel) = readable_parcel(table, cx.now.wall)?
        {
            let count = parcel.entries.len() as u64;
            sealed = Some((
                seal.clone(),
                tallies_of(
                    cx,
                    (&parcel.to_table(table)?, Dead::default(), count),
                    Some(&seal.interval),
                )?,
            ));
        }
        let (interval, decided) = (tenure.interval.clone(), tenure.decided.0);
        findings.coverage.push(Coverage { process, interval, decided, sealed });
    }
    Ok(findings)
}

/// The answer for a table with `count` keys. `ranges` is how many the wave carries.
fn tally(
    cx: &mut Context<'_>,
    views: &mut Views,
    (process, table, dead, count): (ProcessId, &Table, Dead, u64),
    question: &Question,
    ranges: usize,
) -> Result<Tally, Fault> {
    let mut tally = Tally::default();
    match question {
        Question::Range(range) | Question::Watched(range) => {
            let allowance = allowance_in_tree(cx.view.map().settings.processes(), range, ranges);
            tally.parts.extend(views.open(cx, process, (table, dead), range, allowance)?)
        }
        Question::LastKey => tally.key = Keyspace::edge_key(table, dead, Order::Descending)?,
        Question::FirstKey => tally.key = Keyspace::edge_key(table, dead, Order::Ascending)?,
        Question::NumKeys => tally.count = count,
    }
    Ok(tally)
}
