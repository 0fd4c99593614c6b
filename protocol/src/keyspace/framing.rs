//! The operations that only bind or bound the others of their request.

use bytes::Bytes;

use super::operation::{Effect, Operation, Shape, flag};
use crate::format::{Outcome, Refusal};

pub(super) fn begin(watched: &[(Bytes, u64)]) -> Operation<'_, impl Effect> {
    Shape { watched, ..Shape::default() }.outgrowing().with_effect(move |access| {
        for (key, version) in watched {
            if access.version(key)? != *version {
                return Ok(Outcome::Refused(Refusal::WatchedKeyChanged));
            }
        }
        Ok(flag(true))
    })
}

pub(super) fn allow<'a>() -> Operation<'a, impl Effect> {
    Shape::default().with_effect(|_| Ok(flag(true)))
}
