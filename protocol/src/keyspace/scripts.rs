//! The scripts that a ring keeps. They are rows of one process, and no keys.

use bytes::Bytes;

use super::access::Access;
use super::operation::{Effect, Operation, Shape, flag};
use crate::Fault;
use crate::base::range::Order;
use crate::format::codec::{decode, encode};
use crate::format::rows::{SCRIPTS, SCRIPTS_ROW, script_row};
use crate::format::{ENTRY_OVERHEAD, Outcome};

fn total(access: &Access<'_>) -> Result<usize, Fault> {
    Ok(access.table().get(SCRIPTS_ROW)?.map_or(Ok(0), |bytes| decode(&bytes))?)
}

pub(super) fn keep<'a>(
    hash: &'a Bytes,
    body: &'a Bytes,
    within: u32,
) -> Operation<'a, impl Effect> {
    let shape = Shape { writes: true, ..Shape::default() };
    shape.carrying([Some(hash), Some(body)]).with_effect(move |access| {
        if access.table().get(&script_row(hash))?.is_some() {
            return Ok(flag(true));
        }
        let total = total(access)? + ENTRY_OVERHEAD + body.len();
        if total <= within as usize {
            access.set_row(script_row(hash), Some(body.clone()))?;
            access.set_row(SCRIPTS_ROW.into(), Some(encode(&total)))?;
        }
        Ok(flag(total <= within as usize))
    })
}

pub(super) fn find(hash: &Bytes) -> Operation<'_, impl Effect> {
    let shape = Shape::default().answering().carrying([Some(hash), None]);
    shape.with_effect(|access| Ok(Outcome::Value(access.table().get(&script_row(hash))?)))
}

pub(super) fn forget<'a>() -> Operation<'a, impl Effect> {
    Shape { writes: true, ..Shape::default() }.with_effect(|access| {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for row in access.table().scan(SCRIPTS, Order::Ascending)? {
            let (row, body) = row?;
            bytes += ENTRY_OVERHEAD + body.len();
            rows.push(row);
            if bytes >= access.rules().listing_bytes {
                break;
            }
        }
        rows.iter().try_for_each(|row| access.set_row(row[..].into(), None))?;
        let left = total(access)?.saturating_sub(bytes);
        access.set_row(SCRIPTS_ROW.into(), (left > 0).then(|| encode(&left)))?;
        Ok(flag(left > 0 && bytes > 0))
    })
}
