use super::Verdict::*;
use super::*;

const HOLD: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_millis(500);

/// Each claim's job is its age: the lower, the older.
struct Table(Locks<u64>, Memory);

fn id(age: u64) -> TransactionId {
    TransactionId { session: age, number: 0, begun_at: 0 }
}

fn prepare(age: u64) -> Purpose {
    Purpose::Prepare { id: id(age), may_wait: true }
}

fn rank(age: u64) -> Rank {
    Rank { born: age, nonce: 0, countdown: 0 }
}

impl Table {
    fn new() -> Self {
        Self(Locks::default(), Memory::default())
    }

    fn ask(&mut self, age: u64, purpose: Purpose, mode: Mode, keys: &[u64]) -> Vec<(u64, Verdict)> {
        let scope = Scope::Keys(keys.iter().map(|&key| (key, mode)).collect());
        let want = Want { rank: rank(age), purpose, scope, gives_up_at: PATIENCE, bytes: 0 };
        self.0.ask(want, age, (&self.1, 0), Moment::ZERO);
        self.verdicts(Moment::ZERO)
    }

    fn verdicts(&mut self, now: Moment) -> Vec<(u64, Verdict)> {
        self.0.end_lapsed(now);
        self.0.decide(now).into_iter().map(|it| (it.job, it.verdict)).collect()
    }
}

#[test]
fn the_younger_waits_and_the_older_takes_the_locks_away() {
    let (mut table, lock) = (Table::new(), Purpose::Lock(HOLD));
    assert_eq!(table.ask(5, lock, Mode::Exclusive, &[1, 2]), [(5, Granted)]);
    assert_eq!(table.ask(7, lock, Mode::Exclusive, &[2]), []);
    assert_eq!(table.ask(3, lock, Mode::Exclusive, &[1]), [(3, Granted), (7, Granted)]);
}

#[test]
fn readers_share_a_key_but_do_not_pass_an_older_writer_who_waits() {
    let (mut table, lock) = (Table::new(), Purpose::Lock(HOLD));
    assert_eq!(table.ask(1, lock, Mode::Shared, &[1]), [(1, Granted)]);
    assert_eq!(table.ask(2, lock, Mode::Shared, &[1]), [(2, Granted)]);
    assert_eq!(table.ask(3, lock, Mode::Exclusive, &[1]), []);
    assert_eq!(table.ask(4, lock, Mode::Shared, &[1]), []);
    assert_eq!(table.verdicts(HOLD), [(3, Granted)]);
}

#[test]
fn a_part_waits_only_for_an_older_part_and_nobody_takes_its_locks() {
    let mut table = Table::new();
    assert_eq!(table.ask(5, prepare(5), Mode::Exclusive, &[1]), [(5, Granted)]);
    assert_eq!(table.ask(3, prepare(3), Mode::Exclusive, &[1]), [(3, Refused)]);
    assert_eq!(table.ask(7, prepare(7), Mode::Exclusive, &[1]), []);
    assert_eq!(table.ask(9, Purpose::Read, Mode::Shared, &[1]), []);
    // What is written now follows the conclusion in the log, but a read needs it applied.
    table.0.conclude(id(5));
    assert_eq!(table.verdicts(HOLD), [(7, Granted)]);
    assert_eq!(table.verdicts(PATIENCE), [(9, TimedOut)]);
}

#[test]
fn no_part_passes_a_read_that_came_before_it_however_old() {
    let mut table = Table::new();
    assert_eq!(table.ask(1, prepare(1), Mode::Exclusive, &[1]), [(1, Granted)]);
    assert_eq!(table.ask(9, Purpose::Read, Mode::Shared, &[1]), []);
    table.0.conclude(id(1));
    assert_eq!(table.ask(2, prepare(2), Mode::Exclusive, &[1]), [(2, Refused)]);
    table.0.release(id(1));
    assert_eq!(table.verdicts(HOLD), [(9, Granted)]);
}

#[test]
fn claims_are_bounded_and_leave_nothing_behind() {
    let mut table = Table::new();
    table.ask(0, prepare(0), Mode::Exclusive, &[0]);
    for age in 1..MAX_CLAIMS as u64 {
        let want = Want {
            rank: rank(age),
            purpose: Purpose::Write,
            scope: Scope::Keys(vec![(0, Mode::Exclusive)]),
            gives_up_at: PATIENCE,
            bytes: 10,
        };
        table.0.ask(want, age, (&table.1, 0), Moment::ZERO);
    }
    assert_eq!(table.ask(9, Purpose::Write, Mode::Exclusive, &[1]), [(9, Full)]);
    table.0.release(id(0));
    assert_eq!(table.verdicts(HOLD).iter().filter(|it| it.1 == Granted).count(), MAX_CLAIMS - 1);
    assert!(table.0.is_empty() && table.0.by_key.is_empty() && table.0.bytes == 0);
}
