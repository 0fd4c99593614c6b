//! What a request may come to take in memory, beyond the bytes that it carries.

use bytes::Bytes;

use super::operation::Shape;
use crate::Fault;
use crate::base::limits::LONG_SCAN_ROWS;
use crate::format::rows::{Record, key_row};
use crate::format::{COLLECTION_RULES, Head, Keyspace, LARGE_VALUE_BYTES, Op};
use crate::storage::table::Table;

/// A guess at the size of the elements that an operation carries, which spares counting them.
const SHORT_ELEMENT_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    /// The values that it may make, and those that it may answer with.
    pub bytes: usize,
    /// The largest value that it may leave behind.
    pub largest_value: usize,
}

/// The head of its collection, and how many of the elements it may reach.
fn reached_by(table: &Table, shape: Shape<'_>) -> Result<Option<(Head<Bytes>, u64)>, Fault> {
    let Some(row) = shape.keys[0].map(|key| key_row(key)) else { return Ok(None) };
    // A head is never a large row.
    if table.length(&row)? >= LARGE_VALUE_BYTES {
        return Ok(None);
    }
    let record = table.get(&row)?.map(Record::decode).transpose()?;
    let Some(record) = record.filter(|it| it.holds.is_some()) else { return Ok(None) };
    let head = Head::decode(&record.value)?;
    let elements = shape.reaches.min(head.length.saturating_sub(shape.spares));
    Ok(Some((head, elements)))
}

impl Keyspace {
    /// An estimate, from the table as it is now. `in_flight` is the largest value that writes
    /// which are yet to be applied may leave behind.
    pub(crate) fn weigh(
        &self,
        table: &Table,
        ops: &[Op],
        in_flight: usize,
    ) -> Result<Weight, Fault> {
        let is_transaction = ops.iter().any(|op| matches!(op, Op::Begin { .. }));
        let allowed = match ops.first() {
            Some(&Op::Allow { bytes, .. }) if !is_transaction => bytes,
            _ => u32::MAX,
        };
        let most_made =
            if is_transaction { self.rules.transaction_bytes } else { self.rules.value_bytes };
        self.weigh_within(table, ops, (most_made, allowed), in_flight)
    }

    /// The same for this process's part of a transaction.
    pub(crate) fn weigh_part(
        &self,
        table: &Table,
        ops: &[Op],
        allowed: u32,
        in_flight: usize,
    ) -> Result<Weight, Fault> {
        self.weigh_within(table, ops, (self.rules.transaction_bytes, allowed), in_flight)
    }

    /// Whether reading with these operations may take more than a little.
    pub(crate) fn may_read_much(table: &Table, ops: &[Op]) -> bool {
        table.size().large_rows > 0 || ops.iter().any(Op::reaches_many)
    }

    pub(crate) fn may_scan_long<'a>(
        table: &Table,
        ops: impl IntoIterator<Item = &'a Op>,
    ) -> Result<bool, Fault> {
        if table.size().rows <= LONG_SCAN_ROWS {
            return Ok(false);
        }
        for shape in ops.into_iter().map(Op::shape).filter(|it| it.reaches > LONG_SCAN_ROWS) {
            if reached_by(table, shape)?.is_some_and(|(_, elements)| elements > LONG_SCAN_ROWS) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn weigh_elements(&self, table: &Table, shape: Shape<'_>) -> Result<usize, Fault> {
        let matters = shape.reaches > 1 || (shape.reaches == 1 && table.size().large_rows > 0);
        if !matters || !self.rules.has_collections {
            return Ok(0);
        }
        Ok(reached_by(table, shape)?.map_or(0, |(head, elements)| head.weight(elements)))
    }

    fn weigh_within(
        &self,
        table: &Table,
        ops: &[Op],
        (most_made, allowed): (usize, u32),
        in_flight: usize,
    ) -> Result<Weight, Fault> {
        let (size, rules) = (table.size(), &self.rules);
        let usual = size.bytes.checked_div(size.rows).unwrap_or(0) as usize;
        let (mut made, mut answered, mut largest_value) = (0, 0, 0);
        for shape in ops.iter().map(Op::shape) {
            let Some(key) = shape.keys[0] else { continue };
            let answers = shape.writes_and_gives_value || !shape.writes;
            let carried = shape.values.iter().flatten().map(|it| it.len()).max().unwrap_or(0);
            let mut value = 0;
            if answers || shape.outgrows_its_request {
                value = if size.large_rows > 0 { table.length(&key_row(key))? } else { usual };
                answered += if answers { value } else { 0 };
            }
            if shape.outgrows_its_request {
                value = value
                    .max(largest_value)
                    .max(in_flight)
                    .max(shape.offset.min(rules.value_bytes));
                made += value;
            }
            let reached = self.weigh_elements(table, shape)?;
            answered += if shape.answers || shape.writes_and_gives_value { reached } else { 0 };
            // Each element that it carries may become two rows.
            let rows = 2 * COLLECTION_RULES.row_overhead * (shape.items / SHORT_ELEMENT_BYTES);
            made += shape.weight + if shape.writes { reached + rows } else { 0 };
            largest_value =
                largest_value.max(carried.max(if shape.outgrows_its_request { value } else { 0 }));
        }
        // A request ends early past these, with at most one more value.
        let most_answered = rules.reply_bytes.min(allowed as usize);
        let bytes = made.min(most_made + rules.value_bytes)
            + answered.min(most_answered + rules.value_bytes);
        Ok(Weight { bytes, largest_value })
    }
}
