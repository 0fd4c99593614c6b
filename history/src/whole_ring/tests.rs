use std::collections::BTreeSet;

use super::*;
use crate::{Action, Fate};

const OPEN: u64 = u64::MAX;

/// A writer that has held its key 0 since time 0, and then takes these steps.
fn writer(id: usize, steps: &[(u64, u64)]) -> Writer {
    let mut writer = Writer::new(id);
    for &(start, end) in [(0, 0)].iter().chain(steps) {
        let fate = if end == OPEN { Fate::Unknown } else { Fate::Done(None) };
        writer.record(Duration::from_secs(start), Duration::from_secs(end), &fate);
    }
    writer
}

fn answer(start: u64, end: u64, shown: Shown) -> Answer {
    Answer { start: Duration::from_secs(start), end: Duration::from_secs(end), shown }
}

fn key(id: usize, index: usize) -> Bytes {
    Writer::new(id).key(index)
}

fn all(keys: &[(usize, usize)]) -> Shown {
    let keys: BTreeSet<_> = keys.iter().map(|&(id, index)| key(id, index)).collect();
    Shown::Listed { range: Range::all(), keys: keys.into_iter().collect() }
}

fn count(count: u64) -> Shown {
    Shown::NumKeys { count, others: 0..=0 }
}

/// Whether the answers pass as exact, and as relaxed.
fn verdicts(writers: &[Writer], answers: &[Answer]) -> (bool, bool) {
    (check_exact(writers, answers).is_ok(), check_relaxed(writers, answers).is_ok())
}

#[test]
fn a_writer_repeats_a_failed_write_and_retires_after_an_unknown_one() {
    let mut writer = writer(7, &[(1, 2)]);
    writer.record(Duration::from_secs(3), Duration::from_secs(4), &Fate::Failed);
    assert_eq!(writer.next_write(), Some((key(7, 0), Action::Delete)));
    writer.record(Duration::from_secs(5), Duration::from_secs(6), &Fate::Unknown);
    assert_eq!(writer.next_write(), None);
}

#[test]
fn only_a_relaxed_answer_may_show_no_key_or_three() {
    let writers = [writer(0, &[(2, 3), (4, 5), (6, 7)])];
    for shown in [all(&[]), all(&[(0, 0), (0, 1), (0, 2)]), count(0), count(3)] {
        assert_eq!(verdicts(&writers, &[answer(1, 8, shown)]), (false, true));
    }
    assert_eq!(verdicts(&writers, &[answer(1, 8, Shown::FirstKey(None))]), (false, true));
    assert_eq!(verdicts(&writers, &[answer(1, 8, all(&[(0, 1)]))]), (true, true));
}

#[test]
fn no_answer_may_miss_a_lasting_key_or_show_a_dead_one() {
    let writers = [writer(0, &[(2, 3), (4, 5), (10, 11)])];
    let (dead, unborn, unwritten) = ((0, 0), (0, 2), (1, 0));
    let strays = [dead, unborn, unwritten].map(|stray| all(&[(0, 1), stray]));
    for shown in strays.into_iter().chain([all(&[]), count(0), count(2), Shown::LastKey(None)]) {
        assert_eq!(verdicts(&writers, &[answer(6, 9, shown)]), (false, false));
    }
}

#[test]
fn a_step_does_not_show_without_another_writers_earlier_one() {
    let shown = [answer(1, 9, all(&[(0, 0), (1, 0), (1, 1)]))];
    assert_eq!(verdicts(&[writer(0, &[(2, 3)]), writer(1, &[(4, 5)])], &shown), (false, true));
    assert_eq!(verdicts(&[writer(0, &[(2, 4)]), writer(1, &[(3, 5)])], &shown), (true, true));
}

#[test]
fn an_unknown_write_lands_late_or_never_and_stays() {
    let writers = [writer(0, &[(1, OPEN)])];
    let mut answers = vec![answer(2, 3, count(1)), answer(4, 5, count(2))];
    assert_eq!(verdicts(&writers, &answers), (true, true));
    answers.push(answer(6, 7, all(&[(0, 0)])));
    assert_eq!(verdicts(&writers, &answers), (false, true));
}

#[test]
fn overlapping_answers_agree_on_the_order_of_steps() {
    let writers = [writer(0, &[(1, 9)]), writer(1, &[(1, 9)])];
    let answers = [0, 1].map(|ahead| answer(2, 8, all(&[(0, 0), (1, 0), (ahead, 1)])));
    assert_eq!(verdicts(&writers, &answers[..1]), (true, true));
    assert_eq!(verdicts(&writers, &answers), (false, true));
}

#[test]
fn a_list_keeps_to_its_order_bounds_and_limit() {
    let writers = [writer(0, &[]), writer(1, &[])];
    let (low, high, other) = (key(0, 0), key(1, 0), Bytes::from("other"));
    let passes = |range: Range, keys: &[&Bytes]| {
        let keys = keys.iter().copied().cloned().collect();
        check_exact(&writers, &[answer(1, 2, Shown::Listed { range, keys })]).is_ok()
    };
    assert!(passes(Range::all().reverse(), &[&high, &low, &other]));
    assert!(passes(Range::all().limit(2), &[&other, &low]));
    assert!(passes(Range::all().limit(0), &[]));
    assert!(!passes(Range::all().limit(2), &[&other, &high]));
    assert!(!passes(Range::all().limit(1), &[&low, &high]));
    assert!(!passes(Range::all().limit(1).reverse(), &[&low]));
    assert!(!passes(Range::all().after(&low), &[&low, &high]));
    assert!(!passes(Range::all(), &[&high, &low]));
    assert!(!passes(Range::all(), &[&low, &low, &high]));
}

#[test]
fn other_keys_widen_a_count_by_their_bounds() {
    let passes = |count| {
        let shown = Shown::NumKeys { count, others: 3..=5 };
        check_exact(&[writer(0, &[])], &[answer(1, 2, shown)]).is_ok()
    };
    assert_eq!((0..9).filter(|&count| passes(count)).collect::<Vec<_>>(), [4, 5, 6]);
}

#[test]
fn whatever_one_copy_of_the_data_answers_passes() {
    for seed in 0..50 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut writers: Vec<_> = (0..4).map(Writer::new).collect();
        let (mut keys, mut answers) = (BTreeSet::new(), Vec::new());
        for now in 10..200 {
            let (start, end) = (now - rng.u64(..10), now + rng.u64(..10));
            let writer = &mut writers[rng.usize(..4)];
            let idle_since = writer.steps.last().map_or(0, |step| step.end.as_secs());
            if let Some((key, action)) = writer.next_write().filter(|_| idle_since <= now) {
                let fate = if rng.u8(..40) == 0 { Fate::Unknown } else { Fate::Done(None) };
                let [start, end] = [start.max(idle_since), end].map(Duration::from_secs);
                writer.record(start, end, &fate);
                assert!(if action == Action::Delete {
                    keys.remove(&key)
                } else {
                    keys.insert(key)
                });
                continue;
            }
            let listed = keys.iter().cloned().collect();
            let shown = match rng.u8(..4) {
                0 => count(keys.len() as u64),
                1 => Shown::FirstKey(keys.first().cloned()),
                2 => Shown::LastKey(keys.last().cloned()),
                _ => Shown::Listed { range: Range::all(), keys: listed },
            };
            answers.push(answer(start, end, shown));
        }
        assert_eq!(check_exact(&writers, &answers), Ok(()), "seed {seed}");
    }
}
