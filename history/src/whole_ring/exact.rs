//! The search for the instant that an answer shows.

use std::ops::RangeInclusive;
use std::slice;
use std::time::Duration;

use itertools::{Itertools, izip};

use super::claim::Claim;
use super::writer::held_after;
use super::{Answer, Writer, WrongAnswer, check_relaxed};

/// Bounds on everything that can explain an answer.
struct Fit {
    earliest: Duration,
    latest: Duration,
    /// For each writer, how many of its steps had taken effect.
    steps: Vec<RangeInclusive<usize>>,
}

/// Whether each answer shows the writers as they stood at one instant within its call, and no two
/// answers contradict each other.
///
/// A right history always passes. An answer that leaves a writer's position open, as a count does,
/// binds the others only by what all its explanations share.
pub fn check_exact(writers: &[Writer], answers: &[Answer]) -> Result<(), WrongAnswer> {
    let answers = answers.iter().sorted_by_key(|answer| answer.start).collect_vec();
    let claims: Vec<_> = answers.iter().map(|answer| Claim::of(answer, writers)).try_collect()?;
    let mut narrowed = writers.to_vec();
    loop {
        let (mut fits, mut has_narrowed) = (Vec::new(), false);
        for (answer, claim) in izip!(&answers, &claims) {
            let fit =
                fit(answer, claim, &narrowed).ok_or_else(|| explain(answer, claim, writers))?;
            has_narrowed |= narrow(&mut narrowed, &fit);
            fits.push(fit);
        }
        if !has_narrowed {
            return check_one_order(&answers, &fits);
        }
    }
}

/// Why an answer has no fit. One that is wrong even as a relaxed answer has the plainest reason.
fn explain(answer: &Answer, claim: &Claim, writers: &[Writer]) -> WrongAnswer {
    check_relaxed(writers, slice::from_ref(answer)).err().unwrap_or_else(|| {
        answer.wrong(match fit(answer, claim, writers) {
            Some(_) => "it contradicts what other answers showed",
            None => "the writers stood like this at no instant of the call",
        })
    })
}

fn fit(answer: &Answer, claim: &Claim, writers: &[Writer]) -> Option<Fit> {
    // What is possible changes only where a step starts or ends.
    let call = answer.start..=answer.end;
    let steps = writers.iter().flat_map(|writer| {
        let overlapping = writer.done_before(answer.start)..writer.begun_by(answer.end);
        writer.steps.get(overlapping).unwrap_or_default()
    });
    let instants = steps.flat_map(|step| [step.start, step.end]).filter(|at| call.contains(at));
    let fits = instants.chain([answer.start, answer.end]).filter_map(|at| {
        Some(Fit { earliest: at, latest: at, steps: steps_at(at, claim, writers)? })
    });
    fits.reduce(|a, b| Fit {
        earliest: a.earliest.min(b.earliest),
        latest: a.latest.max(b.latest),
        steps: izip!(a.steps, b.steps)
            .map(|(a, b)| *a.start().min(b.start())..=*a.end().max(b.end()))
            .collect(),
    })
}

/// Where each writer must stand for the claim to be true at this instant, if it can be.
fn steps_at(at: Duration, claim: &Claim, writers: &[Writer]) -> Option<Vec<RangeInclusive<usize>>> {
    let possible = |writer: &Writer| writer.done_before(at)..=writer.begun_by(at);
    match claim {
        Claim::Keys { covered, listed } => izip!(writers, listed)
            .map(|(writer, listed)| {
                let is_covered = |&index: &usize| covered.contains(&writer.key(index));
                let shown = |steps| held_after(steps).filter(is_covered);
                span(possible(writer).filter(|&steps| shown(steps).eq(listed.iter().copied())))
            })
            .collect(),
        Claim::Count(count) => {
            let size = |steps| held_after(steps).len();
            let sizes = writers.iter().map(|writer| span(possible(writer).map(size)));
            let sizes = sizes.collect::<Option<Vec<_>>>()?;
            let fewest: usize = sizes.iter().map(|size| size.start()).sum();
            let most: usize = sizes.iter().map(|size| size.end()).sum();
            if *count.end() < fewest as u64 || (most as u64) < *count.start() {
                return None;
            }
            izip!(writers, sizes)
                .map(|(writer, own)| {
                    span(possible(writer).filter(|&steps| {
                        (fewest - own.start() + size(steps)) as u64 <= *count.end()
                            && (most - own.end() + size(steps)) as u64 >= *count.start()
                    }))
                })
                .collect()
        }
    }
}

fn span(numbers: impl Iterator<Item = usize>) -> Option<RangeInclusive<usize>> {
    numbers.minmax().into_option().map(|(least, most)| least..=most)
}

/// A step that an answer shows took effect before its instant, and one that it lacks, after.
fn narrow(writers: &mut [Writer], fit: &Fit) -> bool {
    let mut has_narrowed = false;
    for (writer, steps) in izip!(writers, &fit.steps) {
        let shown = writer.steps[..*steps.start()].iter_mut().rev();
        for step in shown.take_while(|step| step.end > fit.latest) {
            (step.end, has_narrowed) = (fit.latest, true);
        }
        let lacked = writer.steps[*steps.end()..].iter_mut();
        for step in lacked.take_while(|step| step.start < fit.earliest) {
            (step.start, has_narrowed) = (fit.earliest, true);
        }
    }
    has_narrowed
}

/// Of two answers that overlap, one is the later for every writer.
fn check_one_order(answers: &[&Answer], fits: &[Fit]) -> Result<(), WrongAnswer> {
    let leads = |a: &Fit, b: &Fit| izip!(&a.steps, &b.steps).any(|(a, b)| a.start() > b.end());
    for (place, (answer, fit)) in izip!(answers, fits).enumerate() {
        let later = izip!(&answers[place + 1..], &fits[place + 1..]);
        let mut overlapping = later.take_while(|(other, _)| other.start <= answer.end);
        if let Some((other, _)) = overlapping.find(|(_, it)| leads(fit, it) && leads(it, fit)) {
            let cause = format!("it is both ahead of and behind the answer {other:?}");
            return Err(answer.wrong(cause));
        }
    }
    Ok(())
}
