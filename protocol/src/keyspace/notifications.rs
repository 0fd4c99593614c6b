//! Which keyspace notifications a ring sends. The setting is a row of one process, and no key.

use bytes::Bytes;

use super::operation::{Effect, Operation, Shape};
use crate::format::Outcome;
use crate::format::rows::NOTIFICATIONS_ROW;

pub(super) fn setting(new: Option<&Bytes>) -> Operation<'_, impl Effect> {
    let shape = Shape { writes: new.is_some(), answers: new.is_none(), ..Shape::default() };
    shape.carrying([new, None]).with_effect(move |access| {
        if new.is_some() {
            access.set_row(NOTIFICATIONS_ROW.into(), new.cloned())?;
        }
        Ok(Outcome::Value(access.table().get(NOTIFICATIONS_ROW)?))
    })
}
