use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;

use itertools::Itertools;

use super::*;
use crate::format::rows::ELEMENT;
use crate::format::*;
use crate::keyspace::Output;
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;

pub(in crate::keyspace) struct Process {
    pub keyspace: Keyspace,
    pub table: Table,
    pub wall: WallMillis,
    parts: u64,
}

impl Process {
    pub fn new() -> Self {
        let keyspace = Keyspace { rules: Rules::NEWEST, ..Keyspace::default() };
        Self { keyspace, table: Table::new(Box::new(BTreeMap::new())), wall: 1000, parts: 0 }
    }

    fn apply(&mut self, command: Command) -> Output {
        self.keyspace.apply(&mut self.table, Stamp { index: 1, wall: self.wall }, command).unwrap()
    }

    pub fn run(&mut self, op: Op) -> Outcome {
        let Output::Outcomes(mut outcomes) = self.apply(Command::Ops(vec![op])) else { panic!() };
        outcomes.remove(0)
    }

    /// As one part of several, which then commits unless it has refused.
    pub fn transact(&mut self, ops: Vec<Op>, pause: u64) -> Vote {
        self.parts += 1;
        let tag = Tag {
            session: 1,
            number: self.parts,
            confirmed: self.parts,
            begun_at: self.wall,
            patience_seconds: 1,
        };
        let prepare = Prepare {
            tag,
            role: Role::Voter(1),
            premises: Vec::new(),
            ops,
            allowed: u32::MAX,
            wall: None,
        };
        let Output::Vote(vote) = self.apply(Command::Prepare(prepare.into())) else { panic!() };
        self.wall += pause;
        self.apply(Command::Conclude(
            [Conclusion::Commit, Conclusion::Forget].map(|it| (tag.transaction(), it)).into(),
        ));
        vote
    }

    fn element_rows(&self) -> usize {
        let rows = self.table.scan((Unbounded, Unbounded), Order::Ascending).unwrap();
        rows.filter(|row| row.as_ref().unwrap().0[0] == ELEMENT).count()
    }

    fn assert_nothing_is_left(&mut self) {
        self.run(Op::Flush);
        while self.keyspace.is_sweeping() || self.keyspace.has_dropped_rows(&self.table).unwrap() {
            self.apply(Command::Reap);
        }
        let rows = self
            .table
            .scan((Unbounded, Unbounded), Order::Ascending)
            .unwrap()
            .map(Result::unwrap)
            .collect_vec();
        let bytes: usize = rows.iter().map(|(row, value)| row.len() + value.len()).sum();
        assert_eq!(
            (self.element_rows(), self.table.size().rows, self.table.size().bytes),
            (0, rows.len() as u64, bytes as u64)
        );
    }
}

fn push(key: &'static str, count: usize) -> Op {
    let values = (0..count).map(|it| format!("{it:020}")).collect();
    Op::OnList(key.into(), ListOp::Push { end: End::Back, values, only_existing: false })
}

/// Any operation on one of a few keys. With long names, collections outgrow their heads.
pub(in crate::keyspace) fn random_op(rng: &mut fastrand::Rng, padding: usize) -> Op {
    let family = rng.usize(..5);
    let [key, other] = [(); 2].map(|()| Bytes::from(format!("{family}{}", rng.u8(..2))));
    let [a, b, c] = [(); 3].map(|()| Bytes::from(format!("{:padding$}", rng.u8(..60))));
    let (items, seed) = ([&a, &b, &c].into_iter().collect::<Items>(), rng.u64(..));
    let (first, last, count) = (rng.i64(-9..9), rng.i64(-9..9), rng.u64(..4));
    let (end, score) = (if rng.bool() { End::Front } else { End::Back }, Score::of(first as f64));
    let spans = [
        Span::Ranks(first, last),
        Span::Scores(score, Score::of(last as f64)),
        Span::Members(a.clone(), Some(b.clone())),
    ];
    let (span, kind) = (rng.choice(spans).unwrap(), Kind::ALL[1 + family]);
    let trim = Trim { keeps: Keep::Latest(10 * count), roughly: rng.bool().then_some(1000) };
    let pairs = [&a[..], &score.bytes(), &b, &Score::of(last as f64).bytes()].into_iter().collect();
    match (kind, rng.u8(..12), rng.u8(..24)) {
        (_, _, 0) => Op::Dump(key),
        (_, 0, 1) => Op::Rename { from: key, to: other, replace: true },
        (_, 1, 1) => Op::Copy { from: key, to: other, replace: true },
        (_, 2, 1) => Op::put(key, None),
        (_, 3, 1) => Op::Expire { key, expiry: Expiry::After(last), rule: DeadlineRule::default() },
        (Kind::Hash | Kind::Set | Kind::SortedSet, 0, _) => {
            Op::OnNamed(key, kind, NamedOp::Scan { cursor: seed >> 16, count })
        }
        (Kind::Hash | Kind::Set | Kind::SortedSet, 1, _) => {
            Op::OnNamed(key, kind, NamedOp::Sample { count: first / 4, seed, values: true })
        }
        (Kind::Hash, 2..5, _) => Op::OnHash(key, HashOp::Remove(items)),
        (Kind::Hash, ..) => Op::OnHash(key, HashOp::Set { pairs, only_new: count == 0 }),
        (Kind::List, 0, _) => {
            Op::OnList(key, ListOp::Insert { pivot: a, value: b, after: count > 1 })
        }
        (Kind::List, 1, _) => Op::OnList(key, ListOp::Remove { value: a, count: first / 4 }),
        (Kind::List, 2, ..6) => Op::OnList(key, ListOp::Trim { first, last }),
        (Kind::List, 2..6, _) => Op::OnList(key, ListOp::Pop { end, count: Some(count) }),
        (Kind::List, ..) => {
            Op::OnList(key, ListOp::Push { end, values: items, only_existing: false })
        }
        (Kind::Set, 2, _) => Op::OnSet(key, SetOp::Pop { count, seed }),
        (Kind::Set, 3, _) => Op::OnSet(key, SetOp::Remove(items)),
        (Kind::Set, ..) => Op::OnSet(key, SetOp::Add(items)),
        (Kind::SortedSet, 2, _) => Op::OnSorted(key, SortedOp::Pop { end, count }),
        (Kind::SortedSet, 3, ..8) => Op::OnSorted(key, SortedOp::RemoveRange(span)),
        (Kind::SortedSet, 3..5, _) => {
            Op::OnSorted(key, SortedOp::Range { span, from: end, skip: 0, most: 9, scores: true })
        }
        (Kind::SortedSet, 5, _) => Op::OnSorted(key, SortedOp::Rank { member: a, from: end }),
        (Kind::SortedSet, ..) => {
            Op::OnSorted(key, SortedOp::Add { pairs, rule: AddRule::default() })
        }
        (_, 0, _) => Op::OnStream(key, StreamOp::Trim(trim)),
        (_, 1, _) => Op::OnStream(key, StreamOp::Describe),
        _ => Op::OnStream(
            key,
            StreamOp::Add {
                id: NewId::Next(None),
                fields: pairs,
                only_existing: false,
                trim: None,
            },
        ),
    }
}

#[test]
fn a_transaction_gives_what_plain_writes_do_and_neither_leaves_a_row_behind() {
    for seed in 0..40 {
        let (mut rng, mut plain, mut drafted) =
            (fastrand::Rng::with_seed(seed), Process::new(), Process::new());
        for _ in 0..60 {
            let ops = (0..rng.usize(1..30))
                .map(|_| random_op(&mut rng, [1, 200][seed as usize % 2]))
                .collect_vec();
            let outcomes = ops.iter().map(|op| plain.run(op.clone())).collect();
            let pause = rng.u64(..3);
            assert_eq!(drafted.transact(ops, pause), Vote::Yes(outcomes), "seed {seed}");
            plain.wall += pause;
        }
        plain.assert_nothing_is_left();
        drafted.assert_nothing_is_left();
    }
}

/// Replicas diverge if a released operation ever leaves other rows, or gives other outcomes.
#[test]
fn a_log_of_collections_always_replays_alike() {
    let (mut process, mut digest) = (Process::new(), Vec::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..5000 {
        digest.extend(encode(&process.run(random_op(&mut rng, [1, 200][step / 2500]))));
        process.wall += step as u64 % 2;
    }
    let rows = process.table.scan((Unbounded, Unbounded), Order::Ascending).unwrap();
    rows.for_each(|row| digest.extend(encode(&row.unwrap())));
    assert_eq!(fingerprint(&digest), 751_592_874_346_140_359);
}

#[test]
fn a_key_goes_at_once_and_its_rows_a_page_at_a_time() {
    let mut process = Process::new();
    let (string, soon) = (Some(("text".into(), Expiry::Never)), Expiry::After(1));
    let expire = Op::Expire { key: "k".into(), expiry: soon, rule: DeadlineRule::default() };
    let trim = Op::OnList("k".into(), ListOp::Trim { first: 1, last: 0 });
    for ending in [Op::put("k".into(), None), Op::put("k".into(), string), expire, trim, Op::Flush]
    {
        process.run(push("k", 2500));
        process.run(ending);
        process.wall += 1;
        process.run(Op::put("k".into(), None));
        let rows = [(); 4].map(|()| (process.element_rows(), process.apply(Command::Reap)).0);
        assert_eq!(rows, [2500, 1500, 500, 0]);
    }
}

#[test]
fn a_scan_gives_each_member_that_stays_once_and_a_sample_can_give_any() {
    let (mut process, names) = (Process::new(), || (0..1000).map(|it| format!("m{it}")));
    let on = |op| Op::OnNamed("k".into(), Kind::Set, op);
    process.run(Op::OnSet("k".into(), SetOp::Add(names().collect())));
    let mut drawn = BTreeMap::new();
    for seed in 0..20_000 {
        let Outcome::Items(one) =
            process.run(on(NamedOp::Sample { count: -1, seed, values: false }))
        else {
            panic!()
        };
        *drawn.entry(one.0).or_insert(0) += 1;
    }
    assert!(
        drawn.len() == 1000 && drawn.values().all(|&times| times < 70),
        "{:?}",
        drawn.values().minmax()
    );
    let (mut cursor, mut seen) = (0, Vec::new());
    for page in 0.. {
        let Outcome::Items(items) = process.run(on(NamedOp::Scan { cursor, count: 30 })) else {
            panic!()
        };
        let (next, found) = items.split_first().unwrap();
        seen.extend(found.pairs().map(|it| it.0.to_vec()).filter(|name| name[0] == b'm'));
        process.run(Op::OnSet(
            "k".into(),
            SetOp::Add((0..9).map(|it| format!("new{page}.{it}")).collect()),
        ));
        cursor = u64::from_be_bytes(next[..].try_into().unwrap());
        if cursor == 0 {
            break;
        }
    }
    assert!(seen.into_iter().sorted().eq(names().map(String::into_bytes).sorted()));
}

#[test]
fn what_is_over_a_bound_is_refused_and_changes_nothing() {
    let mut process = Process::new();
    (process.keyspace.rules.reply_bytes, process.keyspace.rules.transaction_bytes) = (2000, 20_000);
    process.run(push("k", 1000));
    let on = |op| Op::OnList("k".into(), op);
    let insert =
        ListOp::Insert { pivot: format!("{:020}", 500).into(), value: "v".into(), after: true };
    let long_name = SetOp::Add([vec![0; COLLECTION_RULES.name_bytes + 1]].into_iter().collect());
    let before = process.keyspace.version;
    for (op, refusal) in [
        (on(ListOp::Range { first: 0, last: -1 }), Refusal::ReplyTooLong),
        (on(ListOp::Pop { end: End::Back, count: Some(100) }), Refusal::ReplyTooLong),
        (Op::Dump("k".into()), Refusal::ReplyTooLong),
        (on(insert), Refusal::TooManyElements),
        (on(ListOp::Trim { first: 0, last: 500 }), Refusal::TooManyElements),
        (Op::Copy { from: "k".into(), to: "j".into(), replace: true }, Refusal::TooManyElements),
        (Op::OnSet("j".into(), long_name), Refusal::NameTooLong),
    ] {
        assert_eq!(
            (process.run(op), process.keyspace.version),
            (Outcome::Refused(refusal), before)
        );
    }
}

#[test]
fn a_head_follows_the_ends_of_its_sorted_rows() {
    let mut process = Process::new();
    let pairs = (0..500)
        .flat_map(|it| [format!("m{it}").into_bytes(), Score::of(it.into()).bytes().into()]);
    process.run(Op::OnSorted(
        "k".into(),
        SortedOp::Add { pairs: pairs.collect(), rule: AddRule::default() },
    ));
    process.run(Op::OnSorted("k".into(), SortedOp::Pop { end: End::Back, count: 10 }));
    process.run(Op::OnSorted("k".into(), SortedOp::Remove(["m1", "m0"].into_iter().collect())));
    let record = Record::decode(process.table.get(&rows::key_row(b"k")).unwrap().unwrap()).unwrap();
    let head = Head::decode(&record.value).unwrap();
    assert!(head.low.ends_with(b"m2") && head.high.ends_with(b"m489"), "{head:?}");
}

#[test]
fn a_request_ends_early_after_long_scans_and_a_transaction_of_too_many_is_refused() {
    let (mut process, list) = (Process::new(), |op| Op::OnList("l".into(), op));
    let values = (0..60_000u32).map(u32::to_be_bytes).collect();
    process.run(list(ListOp::Push { end: End::Back, values, only_existing: false }));
    let scans = vec![list(ListOp::Remove { value: "absent".into(), count: 0 }); 70];
    let Output::Outcomes(outcomes) = process.apply(Command::Ops(scans.clone())) else { panic!() };
    assert_eq!(outcomes, [Outcome::Integer(0), Outcome::Integer(0)]);
    assert_eq!(process.transact(scans, 0), Vote::Never(66, Refusal::TransactionTooLarge));
}
