//! Hashes. Each field is a named row that holds its value. `named.rs` has the reads.

use bytes::Bytes;

use super::Collection;
use super::named::{check_names, row_for};
use crate::format::{HashOp, Kind, Outcome, Refusal};
use crate::keyspace::operation::{Effect, Operation, Shape, Step, number};
use crate::keyspace::{float, parse_integer};

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    op: &'a HashOp,
) -> Operation<'a, impl Effect> {
    let shape = Shape::writing(key);
    let shape = match op {
        HashOp::Set { pairs: items, .. } | HashOp::Remove(items) => shape.with_items(items.0.len()),
        HashOp::Add { field, .. } => shape.with_items(field.len()),
        HashOp::AddFloat { field, amount } => {
            shape.with_items(field.len() + amount.len()).giving_value()
        }
    };
    shape.on(Kind::Hash, move |hash| match op {
        HashOp::Set { pairs, only_new } => {
            check_names(pairs.pairs().map(|(field, _)| field))?;
            let before = hash.len();
            for (field, value) in pairs.pairs() {
                hash.put_named(field, value, *only_new)?;
            }
            Ok(number(hash.len() - before))
        }
        HashOp::Remove(fields) => hash.remove_all_named(fields),
        HashOp::Add { field, amount } => edit(hash, field, |old| {
            let old = parse_integer(old).ok_or(Refusal::FieldNotAnInteger)?;
            let sum = old.checked_add(*amount).ok_or(Refusal::Overflow)?;
            Ok((Outcome::Integer(sum), sum.to_string().into()))
        }),
        HashOp::AddFloat { field, amount } => edit(hash, field, |old| {
            let sum = Bytes::from(float::add(old, amount).map_err(|refusal| match refusal {
                Refusal::NotAFloat => Refusal::FieldNotAFloat,
                other => other,
            })?);
            Ok((Outcome::Value(Some(sum.clone())), sum))
        }),
    })
}

/// A missing field counts as zero.
fn edit(
    hash: &mut Collection<'_, '_>,
    field: &[u8],
    change: impl FnOnce(&[u8]) -> Result<(Outcome, Bytes), Refusal>,
) -> Step {
    check_names([field].into_iter())?;
    let (outcome, new) = change(hash.get(&row_for(field))?.as_deref().unwrap_or(b"0"))?;
    hash.put_named(field, &new, false)?;
    Ok(outcome)
}
