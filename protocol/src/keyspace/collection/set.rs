//! Sets. Each member is a named row with an empty value. `named.rs` has the reads.

use bytes::Bytes;

use super::named::{Dice, check_names, name_in};
use crate::format::{Kind, SetOp};
use crate::keyspace::operation::{Effect, Operation, Shape, number};

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    op: &'a SetOp,
) -> Operation<'a, impl Effect> {
    let shape = match op {
        SetOp::Add(items) | SetOp::Remove(items) => Shape::writing(key).with_items(items.0.len()),
        SetOp::Pop { count, .. } => Shape::writing(key).giving_value().reaching(*count),
    };
    shape.on(Kind::Set, move |set| match *op {
        SetOp::Add(ref members) => {
            check_names(members.iter())?;
            let before = set.len();
            members.iter().try_for_each(|member| set.put_named(member, &[], true).map(drop))?;
            Ok(number(set.len() - before))
        }
        SetOp::Remove(ref members) => set.remove_all_named(members),
        SetOp::Pop { count, seed } => {
            set.afford(count)?;
            let (rows, mut answer) = (set.distinct_rows(count, &mut Dice(seed))?, set.answer());
            rows.iter().try_for_each(|(row, _)| answer.push(name_in(row)))?;
            rows.iter().try_for_each(|(row, _)| set.write(row, Some(0), None))?;
            set.head.length -= rows.len() as u64;
            answer.finish()
        }
    })
}
