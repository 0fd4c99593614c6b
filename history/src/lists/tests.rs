use super::Ending::*;
use super::*;

/// `a+1` appends, and `a=1,2` reads.
fn passes(history: &[(u64, u64, Ending, &'static str)]) -> bool {
    let step = |text: &'static str| match text.split_once('+') {
        Some((key, element)) => Step::Append(key.into(), element.parse().unwrap()),
        None => Step::read(text[..1].into(), Some(text[2..].replace(',', " ").as_bytes())),
    };
    let history = history.iter().map(|&(start, end, ending, steps)| Transaction {
        steps: steps.split(' ').map(step).collect(),
        ending,
        start: Duration::from_secs(start),
        end: Duration::from_secs(end),
    });
    check(&history.collect_vec()).is_ok()
}

#[test]
fn a_reader_sees_all_of_a_transaction_or_nothing() {
    for ending in [Committed, Unknown] {
        let with = |read| passes(&[(0, 9, ending, "a+1 b+2"), (1, 2, Committed, read)]);
        assert_eq!(["a= b=", "a=1 b=2", "a=1 b=", "a= b=2"].map(with), [true, true, false, false]);
    }
    assert!(!passes(&[(0, 9, Committed, "a+1 a+2"), (1, 2, Committed, "a=1")]));
}

#[test]
fn the_order_follows_real_time() {
    let write = (0, 3, Committed, "a+1 b+2");
    assert!(passes(&[write, (3, 5, Committed, "b=")]));
    assert!(!passes(&[write, (4, 5, Committed, "b=")]));
    assert!(!passes(&[
        (0, 9, Unknown, "a+1 b+2"),
        (1, 2, Committed, "a=1"),
        (3, 4, Committed, "b=")
    ]));
    assert!(!passes(&[(5, 9, Unknown, "a+1"), (1, 2, Committed, "a=1")]));
}

#[test]
fn write_skew_and_lost_updates_are_cycles() {
    assert!(!passes(&[(0, 9, Committed, "a= b+1"), (0, 9, Committed, "b= a+2")]));
    assert!(passes(&[(0, 9, Committed, "a= b+1"), (0, 9, Committed, "b=1 a+2")]));
    assert!(!passes(&[(0, 9, Committed, "a= a+1"), (0, 9, Committed, "a= a+2")]));
    let crossed = [(0, 9, Committed, "a+1 b+2"), (0, 9, Committed, "a+3 b+4")];
    assert!(!passes(&[crossed[0], crossed[1], (0, 9, Committed, "a=1,3 b=4,2")]));
}

#[test]
fn each_write_takes_effect_once_and_a_failed_one_never() {
    let with = |ending, read| passes(&[(0, 1, ending, "a+1"), (2, 3, Committed, read)]);
    assert_eq!(["a=", "a=1", "a=1,1"].map(|it| with(Unknown, it)), [true, true, false]);
    assert_eq!(["a=", "a=1", "a=x"].map(|it| with(Failed, it)), [true, false, false]);
}

#[test]
fn a_transaction_sees_its_own_writes_in_their_order() {
    let alone = |steps| passes(&[(0, 1, Committed, steps)]);
    assert_eq!(["a= a+1 a=1", "a+1 a=", "a=1 a+1"].map(alone), [true, false, false]);
    assert!(!passes(&[(0, 1, Committed, "a+1 a+2"), (2, 3, Committed, "a=2,1")]));
}
