//! Runs a request's operations in order, within bounds on its reply and on the memory it takes.

use std::iter::repeat_n;

use super::access::Access;
use super::op::{Op, Outcome, Refusal};
use super::perform::perform;
use crate::Fault;
use crate::limits::{MAX_REPLY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};

/// Gives an outcome for each operation that ran. A request that reads or rewrites too much ends
/// early, never inside a transaction; the rest had no effect, and may be sent again.
pub(super) fn run(ops: &[Op], access: &mut Access<'_>) -> Result<Vec<Outcome>, Fault> {
    let mut outcomes = Vec::with_capacity(ops.len());
    let (mut allowed, mut must_run, mut read) = (MAX_REPLY_BYTES, true, 0);
    while let Some(first) = ops.get(outcomes.len()) {
        let start = outcomes.len();
        if let Op::Allow { bytes, at_least_one } = *first {
            (allowed, must_run) = (MAX_REPLY_BYTES.min(bytes as usize), at_least_one && start == 0);
            outcomes.push(perform(first, access)?);
            continue;
        }
        let span = if let Op::Begin { span, .. } = *first { span as usize } else { 0 };
        let whole = &ops[start..ops.len().min((start + 1).saturating_add(span))];
        if !access.keyspace().owns_all(whole) {
            outcomes.extend(repeat_n(Outcome::Refused(Refusal::Elsewhere), whole.len()));
            continue;
        }
        if outgrows_its_request(first) && access.changed_bytes() > MAX_VALUE_BYTES {
            break;
        }
        if let Op::Begin { .. } = first {
            transact(whole, access, &mut outcomes)?;
        } else {
            if gives_value_and_writes(first) && !must_run {
                access.begin();
            }
            outcomes.push(perform(first, access)?);
        }
        let size: usize = outcomes[start..].iter().map(Outcome::size).sum();
        if size > 0 && read + size > allowed && !must_run {
            access.roll_back();
            outcomes.truncate(start);
            break;
        }
        access.commit();
        (must_run, read) = (false, read + size);
        // The caller may try that one again in parts, and what follows must not overtake them.
        if outcomes[start] == Outcome::Refused(Refusal::TransactionTooLarge) {
            break;
        }
    }
    Ok(outcomes)
}

/// Leaves it to the caller to commit.
fn transact(ops: &[Op], access: &mut Access<'_>, outcomes: &mut Vec<Outcome>) -> Result<(), Fault> {
    let (start, changed_before, mut read) = (outcomes.len(), access.changed_bytes(), 0);
    let mut refusal = None;
    for (index, op) in ops.iter().enumerate() {
        let outcome = perform(op, access)?;
        if index == 0 {
            if let Outcome::Refused(conflict) = outcome {
                refusal = Some(conflict);
                break;
            }
            // Begun only now, so that a watched key that was seen to expire stays removed.
            access.begin();
        }
        read += outcome.size();
        outcomes.push(outcome);
        if read > MAX_REPLY_BYTES || access.changed_bytes() - changed_before > MAX_TRANSACTION_BYTES
        {
            refusal = Some(Refusal::TransactionTooLarge);
            break;
        }
    }
    if let Some(refusal) = refusal {
        access.roll_back();
        outcomes.truncate(start);
        outcomes.extend(repeat_n(Outcome::Refused(refusal), ops.len()));
    }
    Ok(())
}

/// Whether it can write far more bytes than it carries.
fn outgrows_its_request(op: &Op) -> bool {
    matches!(
        op,
        Op::Append { .. }
            | Op::Overwrite { .. }
            | Op::Expire { .. }
            | Op::RetrieveAndExpire { .. }
            | Op::Rename { .. }
            | Op::Copy { .. }
            | Op::Begin { .. }
    )
}

fn gives_value_and_writes(op: &Op) -> bool {
    matches!(
        op,
        Op::Store { .. }
            | Op::Delete { .. }
            | Op::CompareAndSwap { .. }
            | Op::Set { give_old: true, .. }
            | Op::AddFloat { .. }
            | Op::RetrieveAndExpire { .. }
    )
}
