//! Lists. The values are numbered rows without gaps, so both ends and any place are found without
//! a scan. A change in the middle moves the shorter side.

use std::ops::Range;

use bytes::Bytes;

use super::{Collection, NUMBERED, missing_row, places_between};
use crate::format::{End, Kind, ListOp, Outcome, Refusal};
use crate::keyspace::operation::{Effect, Operation, Shape, Step, flag, number};
use crate::storage::table::Rows;

type List<'c, 'a> = Collection<'c, 'a>;

/// Up to so many values are read one by one, which is cheaper than opening a scan.
const FEW_VALUES: u64 = 4;

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    op: &'a ListOp,
) -> Operation<'a, impl Effect> {
    let (reading, writing) = (Shape::reading(key).answering(), Shape::writing(key));
    let shape = match *op {
        ListOp::Push { ref values, .. } => writing.with_items(values.0.len()),
        ListOp::Pop { count, .. } => writing.giving_value().reaching(count.unwrap_or(1)),
        ListOp::Get(_) => reading.reaching(1),
        ListOp::Range { first, last } => reading.reaching(super::most_between(first, last)),
        ListOp::Set { ref value, .. } => writing.with_items(value.len()),
        ListOp::Insert { ref pivot, ref value, .. } => {
            writing.with_items(pivot.len() + value.len()).reaching(u64::MAX)
        }
        ListOp::Remove { ref value, .. } => writing.with_items(value.len()).reaching(u64::MAX),
        ListOp::Trim { first, last } => {
            Shape { spares: super::fewest_between(first, last), ..writing.reaching(u64::MAX) }
        }
        ListOp::Find { ref value, within, .. } => reading.with_items(value.len()).reaching(within),
    };
    shape.on(Kind::List, move |list| match *op {
        ListOp::Push { end, ref values, only_existing } => {
            if list.exists || !only_existing {
                values.iter().try_for_each(|value| list.push(end, value))?;
            }
            Ok(number(list.len()))
        }
        ListOp::Pop { .. } if !list.exists => Ok(Outcome::Value(None)),
        ListOp::Pop { end, count: None } => {
            let value = list.value_at(list.places_at(end, 1).start)?;
            list.cut(end, &[value.len()])?;
            Ok(Outcome::Value(Some(value)))
        }
        ListOp::Pop { end, count: Some(count) } => pop(list, end, count),
        ListOp::Get(place) => {
            Ok(Outcome::Value(list.place(place).map(|it| list.value_at(it)).transpose()?))
        }
        ListOp::Range { first, last } => {
            let mut answer = list.answer();
            let mut values = list.values(places_between(first, last, list.len()), End::Front)?;
            values.try_for_each(|row| answer.push(row?.1))?;
            answer.finish()
        }
        ListOp::Set { .. } if !list.exists => Err(Refusal::NoSuchKey.into()),
        ListOp::Set { place, ref value } => {
            let place = list.place(place).ok_or(Refusal::NoSuchPlace)?;
            list.write(&list.row_at(place), Some(list.value_at(place)?.len()), Some(value))?;
            Ok(flag(true))
        }
        ListOp::Insert { ref pivot, ref value, after } => insert(list, pivot, value, after),
        ListOp::Remove { ref value, count } => remove(list, value, count),
        ListOp::Trim { first, last } => trim(list, places_between(first, last, list.len())),
        ListOp::Find { ref value, rank, count, within } => {
            let (from, skipped) = (end_by_sign(rank), rank.unsigned_abs().saturating_sub(1));
            let places = list.find(value, from, within, count.saturating_add(skipped))?;
            let mut answer = list.answer();
            places
                .iter()
                .skip(skipped as usize)
                .try_for_each(|it| answer.push(it.to_be_bytes()))?;
            answer.finish()
        }
    })
}

fn end_by_sign(number: i64) -> End {
    if number < 0 { End::Back } else { End::Front }
}

impl List<'_, '_> {
    pub(super) fn row_at(&self, place: u64) -> [u8; 9] {
        let mut row = [NUMBERED; 9];
        let number = place.wrapping_add_signed(self.head.front).wrapping_add(1 << 63);
        row[1..].copy_from_slice(&number.to_be_bytes());
        row
    }

    fn place(&self, signed: i64) -> Option<u64> {
        let from_front = if signed < 0 { self.len() } else { 0 }.checked_add_signed(signed);
        from_front.filter(|&place| place < self.len())
    }

    fn places_at(&self, end: End, count: u64) -> Range<u64> {
        match end {
            End::Front => 0..count.min(self.len()),
            End::Back => self.len().saturating_sub(count)..self.len(),
        }
    }

    fn value_at(&self, place: u64) -> Step<Bytes> {
        Ok(self.get(&self.row_at(place))?.ok_or_else(missing_row)?)
    }

    fn values(&self, places: Range<u64>, from: End) -> Step<Rows<'_>> {
        if places.end - places.start > FEW_VALUES {
            return self.scan(&self.row_at(places.start), &self.row_at(places.end), from.order());
        }
        let rows = places.map(|place| Step::Ok(Ok((Bytes::new(), self.value_at(place)?))));
        let mut rows = rows.collect::<Step<Vec<_>>>()?;
        if from == End::Back {
            rows.reverse();
        }
        Ok(Box::new(rows.into_iter()))
    }

    pub(super) fn push(&mut self, end: End, value: &[u8]) -> Step<()> {
        self.head.front -= i64::from(end == End::Front);
        let row = self.row_at(if end == End::Front { 0 } else { self.len() });
        self.head.length += 1;
        Ok(self.write(&row, None, Some(value))?)
    }

    /// Removes values from an end, given their lengths from there on.
    fn cut(&mut self, end: End, lengths: &[usize]) -> Step<()> {
        for &length in lengths {
            self.write(&self.row_at(self.places_at(end, 1).start), Some(length), None)?;
            self.head.front += i64::from(end == End::Front);
            self.head.length = self.len().saturating_sub(1);
        }
        Ok(())
    }

    /// Removes so many values from an end, and gives them from there on.
    fn take(&mut self, end: End, count: u64) -> Step<Vec<Bytes>> {
        let rows = self.affordable(self.values(self.places_at(end, count), end)?);
        let values = rows.map(|row| Ok(row?.1)).collect::<Step<Vec<_>>>()?;
        self.cut(end, &values.iter().map(Bytes::len).collect::<Vec<_>>())?;
        Ok(values)
    }

    /// Undoes a [`Self::take`], for those of its values that are to stay.
    fn put_back<'v>(
        &mut self,
        end: End,
        values: impl DoubleEndedIterator<Item = &'v Bytes>,
    ) -> Step<()> {
        values.rev().try_for_each(|value| self.push(end, value))
    }

    /// The places of the first `most` matches among so many values from an end.
    fn find(&self, value: &[u8], from: End, within: u64, most: u64) -> Step<Vec<u64>> {
        let (mut places, mut rows) = (Vec::new(), self.values(self.places_at(from, within), from)?);
        for distance in 0..self.len() {
            let Some(row) = ((places.len() as u64) < most).then(|| rows.next()).flatten() else {
                break;
            };
            if row?.1 == value {
                places.push(if from == End::Front { distance } else { self.len() - 1 - distance });
            }
        }
        Ok(places)
    }

    /// The nearer end, and how many values lie from there through all of these places.
    fn shorter_side(&self, places: Range<u64>) -> (End, u64) {
        let from_back = self.len() - places.start;
        if places.end <= from_back { (End::Front, places.end) } else { (End::Back, from_back) }
    }
}

fn pop(list: &mut List<'_, '_>, end: End, count: u64) -> Step {
    list.afford(count)?;
    let (mut answer, mut lengths) = (list.answer(), Vec::new());
    for row in list.values(list.places_at(end, count), end)? {
        let value = row?.1;
        lengths.push(value.len());
        answer.push(value)?;
    }
    list.cut(end, &lengths)?;
    answer.finish()
}

fn insert(list: &mut List<'_, '_>, pivot: &[u8], value: &[u8], after: bool) -> Step {
    let Some(&found) = list.find(pivot, End::Front, u64::MAX, 1)?.first() else {
        return Ok(Outcome::Integer(if list.exists { -1 } else { 0 }));
    };
    let place = found + u64::from(after);
    let (end, count) = list.shorter_side(place..place);
    list.afford(count)?;
    let moved = list.take(end, count)?;
    list.push(end, value)?;
    list.put_back(end, moved.iter())?;
    Ok(number(list.len()))
}

fn remove(list: &mut List<'_, '_>, value: &[u8], count: i64) -> Step {
    let most = if count == 0 { u64::MAX } else { count.unsigned_abs() };
    let mut places = list.find(value, end_by_sign(count), u64::MAX, most)?;
    places.sort_unstable();
    let (Some(&first), Some(&last)) = (places.first(), places.last()) else { return Ok(number(0)) };
    let ((end, count), length) = (list.shorter_side(first..last + 1), list.len());
    list.afford(count)?;
    let stays = |&(distance, _): &(usize, &Bytes)| {
        let place = if end == End::Front { distance as u64 } else { length - 1 - distance as u64 };
        places.binary_search(&place).is_err()
    };
    let moved = list.take(end, count)?;
    list.put_back(end, moved.iter().enumerate().filter(stays).map(|(_, value)| value))?;
    Ok(number(places.len()))
}

fn trim(list: &mut List<'_, '_>, kept: Range<u64>) -> Step {
    let (length, keeps) = (list.len(), kept.end - kept.start);
    list.afford(keeps.min(length - keeps))?;
    if keeps < length - keeps {
        let values = list.affordable(list.values(kept, End::Front)?).collect::<Step<Vec<_>>>()?;
        list.start_afresh()?;
        values.iter().try_for_each(|(_, value)| list.push(End::Back, value))?;
        return Ok(flag(true));
    }
    let lengths_at = |end, count| {
        let rows = list.affordable(list.values(list.places_at(end, count), end)?);
        rows.map(|row| Ok(row?.1.len())).collect::<Step<Vec<_>>>()
    };
    let (back, front) =
        (lengths_at(End::Back, length - kept.end)?, lengths_at(End::Front, kept.start)?);
    list.cut(End::Back, &back)?;
    list.cut(End::Front, &front)?;
    // As in Redis, it counts as a change for WATCH even if it removes nothing.
    list.has_changed |= list.exists;
    Ok(flag(true))
}
