//! Sorted sets. A member has a named row that holds its score, and an empty sorted row whose key is
//! the score and the member. Ranks are counted, so they cost as much as they are far from an end.

use bytes::Bytes;

use super::named::{check_names, row_for};
use super::{Collection, SORTED, missing_row, most_between, places_between, row_of};
use crate::base::range::Order;
use crate::format::{AddRule, End, Kind, Outcome, Refusal, RowKey, Score, SortedOp, Span};
use crate::keyspace::operation::{Effect, Operation, Shape, Step, number};

type SortedSet<'c, 'a> = Collection<'c, 'a>;

const SIGN: u64 = 1 << 63;

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    op: &'a SortedOp,
) -> Operation<'a, impl Effect> {
    let (reading, writing) = (Shape::reading(key), Shape::writing(key));
    let shape = match op {
        SortedOp::Add { pairs, rule } => {
            Shape { writes_and_gives_value: rule.increments, ..writing.with_items(pairs.0.len()) }
        }
        SortedOp::Remove(members) => writing.with_items(members.0.len()),
        SortedOp::Count(span) => reading.with_items(span.bytes()).reaching(u64::MAX),
        SortedOp::Range { span, most, .. } => {
            reading.with_items(span.bytes()).answering().reaching(span.most().min(*most))
        }
        SortedOp::RemoveRange(span) => writing.with_items(span.bytes()).reaching(span.most()),
        SortedOp::Rank { member, .. } => reading.with_items(member.len()).reaching(u64::MAX),
        SortedOp::Pop { count, .. } => writing.giving_value().reaching(*count),
    };
    shape.on(Kind::SortedSet, move |set| match *op {
        SortedOp::Add { ref pairs, rule } => {
            check_names(pairs.pairs().map(|(member, _)| member))?;
            add(set, pairs.pairs(), rule)
        }
        SortedOp::Remove(ref members) => {
            let before = set.len();
            for member in members.iter() {
                if let Some(score) = set.remove_named(member)? {
                    set.write(&sorted_row(Score::read(&score), member), Some(0), None)?;
                }
            }
            Ok(number(before - set.len()))
        }
        SortedOp::Count(ref span) => count(set, span).map(number),
        SortedOp::Range { ref span, from, skip, most, scores } => {
            answer_with(set, &select(set, span, from, skip, most)?, scores)
        }
        SortedOp::RemoveRange(ref span) => remove_range(set, span),
        SortedOp::Rank { ref member, from } => rank(set, member, from),
        SortedOp::Pop { end, count } => {
            set.afford(count)?;
            let rows = select(set, &Span::Ranks(0, -1), end, 0, count)?;
            let outcome = answer_with(set, &rows, true)?;
            remove_rows(set, &rows).map(|()| outcome)
        }
    })
}

impl Score {
    /// Zero has no sign here, since both kinds must sort alike.
    pub fn of(float: f64) -> Self {
        let bits = (float + 0.0).to_bits();
        Self(if bits & SIGN == 0 { bits | SIGN } else { !bits })
    }

    pub fn float(self) -> f64 {
        f64::from_bits(if self.0 & SIGN == 0 { !self.0 } else { self.0 ^ SIGN })
    }

    pub fn bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// From the front of the bytes.
    pub fn read(bytes: &[u8]) -> Self {
        Self(bytes.first_chunk().map_or(SIGN, |it| u64::from_be_bytes(*it)))
    }
}

impl Span {
    fn bytes(&self) -> usize {
        let Self::Members(start, end) = self else { return 0 };
        start.len() + end.as_ref().map_or(0, Bytes::len)
    }

    fn most(&self) -> u64 {
        if let Self::Ranks(first, last) = *self { most_between(first, last) } else { u64::MAX }
    }
}

fn sorted_row(score: Score, member: &[u8]) -> RowKey {
    row_of(&[&[SORTED], &score.bytes(), member])
}

fn parts_of(row: &[u8]) -> (Score, &[u8]) {
    (Score::read(row.get(1..).unwrap_or_default()), row.get(9..).unwrap_or_default())
}

pub(super) fn add<'m>(
    set: &mut SortedSet<'_, '_>,
    pairs: impl Iterator<Item = (&'m [u8], &'m [u8])>,
    rule: AddRule,
) -> Step {
    let (mut counted, mut last) = (0, None);
    for (member, score) in pairs {
        let (row, mut new) = (row_for(member), Score::read(score));
        let old = set.get(&row)?.map(|score| Score::read(&score));
        if (rule.only_new && old.is_some()) || (rule.only_existing && old.is_none()) {
            continue;
        }
        let sum = new.float() + old.filter(|_| rule.increments).map_or(0.0, Score::float);
        new = if sum.is_nan() { Err(Refusal::ScoreNotANumber)? } else { Score::of(sum) };
        if old
            .is_some_and(|old| (rule.only_greater && new <= old) || (rule.only_less && new >= old))
        {
            continue;
        }
        last = Some(new);
        if old != Some(new) {
            set.write(&row, old.map(|it| it.bytes().len()), Some(&new.bytes()))?;
            old.map(|old| set.write(&sorted_row(old, member), Some(0), None)).transpose()?;
            set.write(&sorted_row(new, member), None, Some(&[]))?;
            set.head.length += u64::from(old.is_none());
            counted += u64::from(old.is_none() || rule.counts_changed);
        }
    }
    Ok(match rule.increments {
        true => Outcome::Value(last.map(|score| Bytes::copy_from_slice(&score.bytes()))),
        false => number(counted),
    })
}

/// The keys of the sorted rows in a span of scores or of members.
fn rows_within<'s>(
    set: &'s SortedSet<'_, '_>,
    span: &'s Span,
    order: Order,
) -> Step<impl Iterator<Item = Step<Bytes>> + 's> {
    let edge =
        |order| Step::Ok(set.part(SORTED, order)?.next().transpose()?.map(|it| parts_of(&it.0).0));
    let after = |score: Score| sorted_row(Score(score.0.saturating_add(1)), &[]);
    let mut bounds = (row_of(&[&[SORTED]]), row_of(&[&[SORTED + 1]]));
    match span {
        Span::Scores(least, most) => bounds = (sorted_row(*least, &[]), after(*most)),
        // Members are in order only if they have one score, as they should for this.
        Span::Members(start, end) => {
            if let Some(score) = edge(Order::Ascending)?
                && edge(Order::Descending)? == Some(score)
            {
                let end = end.as_ref().map_or(after(score), |end| sorted_row(score, end));
                bounds = (sorted_row(score, start), end);
            }
        }
        Span::Ranks(..) => {}
    }
    let is_within = move |row: &Step<Bytes>| match (span, row.as_ref().map(|it| parts_of(it).1)) {
        (Span::Members(start, end), Ok(member)) => {
            start <= member && end.as_ref().is_none_or(|end| member < end)
        }
        _ => true,
    };
    Ok(set.scan(&bounds.0, &bounds.1, order)?.map(|row| Ok(row?.0)).filter(is_within))
}

fn count(set: &SortedSet<'_, '_>, span: &Span) -> Step<u64> {
    let everything = (Score::of(f64::NEG_INFINITY), Score::of(f64::INFINITY));
    match *span {
        Span::Ranks(first, last) => {
            let places = places_between(first, last, set.len());
            Ok(places.end - places.start)
        }
        Span::Scores(least, most) if (least, most) == everything => Ok(set.len()),
        _ => rows_within(set, span, Order::Ascending)?.try_fold(0, |sum, row| row.map(|_| sum + 1)),
    }
}

/// The keys of sorted rows, in the order from that end.
fn select(
    set: &SortedSet<'_, '_>,
    span: &Span,
    from: End,
    mut skip: u64,
    mut most: u64,
) -> Step<Vec<Bytes>> {
    let mut order = from.order();
    if let Span::Ranks(first, last) = *span {
        let places = places_between(first, last, set.len());
        (skip, most) = (places.start, most.min(places.end - places.start));
        if set.len() - skip - most < skip {
            skip = set.len() - skip - most;
            order = if from == End::Front { Order::Descending } else { Order::Ascending };
        }
    }
    let (mut selected, mut bytes) = (Vec::new(), 0);
    if most == 0 {
        return Ok(selected);
    }
    for (place, row) in (0..skip.saturating_add(most)).zip(rows_within(set, span, order)?) {
        let row = row?;
        if place >= skip {
            bytes += size_of::<u64>() + row.len();
            selected.push(row);
        }
        if bytes > set.access.rules().transaction_bytes / 2 {
            return Err(Refusal::ReplyTooLong.into());
        }
    }
    if order != from.order() {
        selected.reverse();
    }
    Ok(selected)
}

fn answer_with(set: &SortedSet<'_, '_>, rows: &[Bytes], scores: bool) -> Step {
    let mut answer = set.answer();
    for (score, member) in rows.iter().map(|row| parts_of(row)) {
        answer.push(member)?;
        scores.then(|| answer.push(score.bytes())).transpose()?;
    }
    answer.finish()
}

fn remove_rows(set: &mut SortedSet<'_, '_>, rows: &[Bytes]) -> Step<()> {
    for row in rows {
        let (score, member) = parts_of(row);
        set.write(&row_for(member), Some(score.bytes().len()), None)?;
        set.write(row, Some(0), None)?;
        set.head.length = set.len().saturating_sub(1);
    }
    Ok(())
}

fn remove_range(set: &mut SortedSet<'_, '_>, span: &Span) -> Step {
    let count = count(set, span)?;
    if count > 0 && count == set.len() {
        set.start_afresh()?;
    } else if count > 0 {
        set.afford(count)?;
        remove_rows(set, &select(set, span, End::Front, 0, count)?)?;
    }
    Ok(number(count))
}

/// It counts towards both ends at once, and stops at the nearer.
fn rank(set: &SortedSet<'_, '_>, member: &[u8], from: End) -> Step {
    let Some(score) = set.get(&row_for(member))? else { return Ok(Outcome::Value(None)) };
    let row = sorted_row(Score::read(&score), member);
    let mut below = set.scan(&[SORTED], &row, Order::Descending)?;
    let mut above = set.scan(&super::after(&row), &[SORTED + 1], Order::Ascending)?;
    for distance in 0..set.len() {
        for (end, rows) in [(End::Front, &mut below), (End::Back, &mut above)] {
            if rows.next().transpose()?.is_none() {
                return Ok(number(if end == from { distance } else { set.len() - 1 - distance }));
            }
        }
    }
    Err(missing_row().into())
}
