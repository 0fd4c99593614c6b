//! Runs a request's operations in order, within bounds on its reply and on the memory it takes.

use std::iter::repeat_n;

use super::access::Access;
use crate::Fault;
use crate::format::{COLLECTION_RULES, Op, Outcome, Refusal};

/// Gives an outcome for each operation that ran. A request that reads or rewrites too much ends
/// early, never inside a transaction; the rest had no effect, and may be sent again.
pub(super) fn run(ops: &[Op], access: &mut Access<'_>) -> Result<Vec<Outcome>, Fault> {
    let (mut outcomes, rules) = (Vec::with_capacity(ops.len()), *access.rules());
    let (mut allowed, mut must_run, mut read) = (rules.reply_bytes, true, 0);
    while let Some(first) = ops.get(outcomes.len()) {
        let start = outcomes.len();
        if let Op::Allow { bytes, at_least_one } = *first {
            (allowed, must_run) =
                (rules.reply_bytes.min(bytes as usize), at_least_one && start == 0);
            outcomes.push(first.perform(access)?);
            continue;
        }
        let span = if let Op::Begin { span, .. } = *first { span as usize } else { 0 };
        let whole = &ops[start..ops.len().min((start + 1).saturating_add(span))];
        if !access.keyspace().owns_all(whole) {
            outcomes.extend(repeat_n(Outcome::Refused(Refusal::Elsewhere), whole.len()));
            continue;
        }
        let shape = first.shape();
        if (shape.outgrows_its_request
            || shape.writes && shape.reaches > 1 && access.rules().has_collections)
            && access.changed_bytes() > rules.value_bytes
            || access.scanned_rows() > COLLECTION_RULES.request_rows
        {
            break;
        }
        if let Op::Begin { .. } = first {
            transact(whole, access, &mut outcomes)?;
        } else {
            if shape.writes_and_gives_value && !must_run {
                access.begin();
            }
            outcomes.push(first.perform(access)?);
        }
        let size: usize = outcomes[start..].iter().map(Outcome::size).sum();
        if size > 0 && read + size > allowed && !must_run {
            access.roll_back()?;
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
    let (mut refusal, rules, scanned_before) = (None, *access.rules(), access.scanned_rows());
    for (index, op) in ops.iter().enumerate() {
        let outcome = op.perform(access)?;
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
        if read > rules.reply_bytes
            || access.changed_bytes() - changed_before > rules.transaction_bytes
            || access.scanned_rows() - scanned_before > COLLECTION_RULES.transaction_rows
        {
            refusal = Some(Refusal::TransactionTooLarge);
            break;
        }
    }
    if let Some(refusal) = refusal {
        access.roll_back()?;
        outcomes.truncate(start);
        outcomes.extend(repeat_n(Outcome::Refused(refusal), ops.len()));
    }
    Ok(())
}
