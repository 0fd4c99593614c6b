//! Watches: what is an event, what a cursor resumes, and what happens when the history ends.

use bytes::Bytes;
use itertools::Itertools;
use ringkv_history::watched::Copy;
use ringkv_protocol::base::limits::{
    DEFAULT_TIMEOUT, LOOK_FOR_UNWATCHED_EVERY, MAX_HISTORY_BYTES, RECORD_UNWATCHED_FOR,
    RENEW_WAIT_EVERY,
};
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::controller::watches::{Event, Interest, Reader, WatchStep};
use ringkv_protocol::format::{Cursor, End, ListOp, Message, Op, Program, Request, Work};
use ringkv_protocol::{Error, GroupId, Partition};

use super::support::{key_of, keys, store_everywhere};
use crate::world::{CallId, HostId, Verdict, World, keyed, ms, secs, store, transact};

struct Watch {
    host: HostId,
    id: u64,
    reader: Reader,
    pending: Option<CallId>,
}

impl Watch {
    fn open(world: &mut World, host: HostId, interest: Interest) -> Result<Self, Error> {
        let (id, mut reader) = (world.rng.u64(..), Reader::new(&interest));
        reader.add(
            world.call(host, Call::Watch(id, WatchStep::Open(interest.into())))?.into_items()?,
        );
        Ok(Self { host, id, reader, pending: None })
    }

    /// `None` after two seconds without one.
    fn next(&mut self, world: &mut World) -> Option<Event> {
        loop {
            if let Some(event) = self.reader.next() {
                return Some(event);
            }
            let more =
                || world.begin(self.host, Call::Watch(self.id, WatchStep::More), DEFAULT_TIMEOUT);
            let call = *self.pending.get_or_insert_with(more);
            world.run_until(secs(2), |world| world.calls[call].end.is_some());
            self.reader.add(world.take_result(call)?.unwrap().into_items().unwrap());
            self.pending = None;
        }
    }

    fn events(&mut self, world: &mut World) -> Vec<Event> {
        std::iter::from_fn(|| self.next(world)).collect()
    }

    fn lines(&mut self, world: &mut World) -> Vec<String> {
        self.events(world).iter().map(line).collect()
    }

    fn close(self, world: &mut World) -> Cursor {
        world.call(self.host, Call::Watch(self.id, WatchStep::Close)).unwrap();
        self.reader.cursor().unwrap().to_string().parse().unwrap()
    }
}

fn line(event: &Event) -> String {
    let text = |bytes: &Bytes| String::from_utf8_lossy(&bytes[..bytes.len().min(12)]).into_owned();
    match event {
        Event::Store { key, value, .. } => format!("{}={}", text(key), text(value)),
        Event::Change { key, kind, .. } => format!("{} {}", kind.name(), text(key)),
        Event::Delete { key, .. } => format!("delete {}", text(key)),
        Event::Expire { key, .. } => format!("expire {}", text(key)),
        Event::Flush(flushed) => format!("flush {}", flushed.process()),
        Event::Cursor(_) => "cursor".into(),
        other => format!("{other:?}"),
    }
}

fn put(key: &str, value: &str, ttl_millis: Option<u64>) -> Op {
    Op::Store { key: key.to_owned().into(), value: value.to_owned().into(), ttl_millis }
}

fn ring(m: u32) -> (World, HostId) {
    let mut world = World::ring(0, m, 3.min(1 << m));
    let client = world.client();
    (world, client)
}

fn ordered_ring(m: u32, storage_factor: u64) -> (World, HostId) {
    let (m, partition, storage_factor) = (Some(m), Some(Partition::Ordered), Some(storage_factor));
    let mut world =
        World::new(0, StatedSettings { m, partition, storage_factor, ..Default::default() });
    world.grow(3);
    let client = world.client();
    (world, client)
}

/// More than a history holds, in values of a megabyte.
fn flood(world: &mut World, client: HostId, key: &str) {
    let value = "x".repeat(1 << 20);
    for _ in 0..(MAX_HISTORY_BYTES >> 20) + 4 {
        world.call(client, store(key, &value)).unwrap();
    }
}

#[test]
fn stores_deletes_expiries_collections_and_flushes_are_events_and_other_keys_are_not() {
    let (mut world, client) = ring(2);
    world.call(client, store("{w}before", "0")).unwrap();
    let mut watch = Watch::open(&mut world, client, Interest::prefix("{w}")).unwrap();
    let values = ["x"].into_iter().collect();
    for op in [
        put("{w}a", "1", None),
        put("other", "1", None),
        Op::Delete { key: "{w}a".into() },
        Op::Delete { key: "{w}a".into() },
        Op::CompareAndSwap {
            key: "{w}a".into(),
            expected: Some("no".into()),
            new: Some("2".into()),
        },
        Op::OnList("{w}l".into(), ListOp::Push { end: End::Back, values, only_existing: false }),
        put("{w}t", "2", Some(300)),
    ] {
        world.call(client, keyed(op)).unwrap();
    }
    assert_eq!(
        watch.lines(&mut world),
        ["{w}a=1", "delete {w}a", "list {w}l", "{w}t=2", "expire {w}t"]
    );

    let process = world.map().process_of(b"{w}");
    world
        .call(client, Call::Keyed { ops: vec![Op::Flush], owner: Some(process), via: None })
        .unwrap();
    let [Event::Flush(flushed)] = watch.events(&mut world)[..] else { panic!("no flush") };
    let held = keys(&world).into_iter().filter(|key| flushed.contains(key)).collect_vec();
    assert_eq!(held, [key_of(&world, process)]);
}

#[test]
fn a_key_that_is_stored_after_its_deadline_expires_first() {
    let (mut world, client) = ring(0);
    let mut watch = Watch::open(&mut world, client, Interest::key("k")).unwrap();
    world.call(client, keyed(put("k", "1", Some(1)))).unwrap();
    world.run_for(ms(5));
    world.call(client, store("k", "2")).unwrap();
    assert_eq!(watch.lines(&mut world), ["k=1", "expire k", "k=2"]);
}

#[test]
fn a_transaction_gives_each_of_its_writes_and_one_that_is_undone_gives_none() {
    let (mut world, client) = ring(2);
    let mut watch = Watch::open(&mut world, client, Range::all().into()).unwrap();
    let [a, b] = [0, 1].map(|process| key_of(&world, process));
    let missed = Op::Expect { key: b.clone().into(), value: Some("no".into()) };
    world.call(client, transact(vec![put(&a, "no", None), missed])).unwrap();
    // Within a process, the second of these reads too much, and its write is taken back.
    world.call(client, store(&b, "long")).unwrap();
    let ops = vec![Op::Allow { bytes: 1, at_least_one: false }, put(&b, "no", None)];
    assert_eq!(
        world
            .call(client, Call::Keyed { ops, owner: Some(1), via: None })
            .unwrap()
            .into_outcomes()
            .unwrap()
            .0
            .len(),
        1
    );
    assert_eq!(watch.lines(&mut world), [format!("{b}=long")]);

    let gone = Op::Delete { key: a.clone().into() };
    let began = world.now;
    world
        .call(
            client,
            transact(vec![put(&a, "1", None), put(&b, "x", Some(1)), put(&a, "2", None), gone]),
        )
        .unwrap();
    let first = watch.next(&mut world).unwrap();
    assert!(world.now < began + ms(30), "its conclusion waited for another write");
    let lines = [line(&first)]
        .into_iter()
        .chain(watch.lines(&mut world))
        .into_group_map_by(|it| it.contains(&a));
    assert_eq!(lines[&true], [format!("{a}=1"), format!("{a}=2"), format!("delete {a}")]);
    assert_eq!(lines[&false], [format!("{b}=x"), format!("expire {b}")]);
}

#[test]
fn a_watch_that_opens_on_a_prepared_transaction_lists_its_writes() {
    let (mut world, client) = ring(2);
    let [a, b] = [0, 1].map(|process| key_of(&world, process));
    world.set_rule(
        |_, _, it| if matches!(it, Message::Notice(..)) { Verdict::Drop } else { Verdict::Pass },
    );
    world.call(client, transact(vec![put(&a, "1", None), put(&b, "1", None)])).unwrap();
    let mut watch = Watch::open(&mut world, client, Interest::key(&b).initial()).unwrap();
    assert_eq!(watch.lines(&mut world), [format!("{b}=1"), "cursor".into()]);
}

#[test]
fn a_cursor_goes_on_after_any_event_and_in_another_program() {
    let (mut world, client) = ring(2);
    let mut cursor =
        Watch::open(&mut world, client, Interest::prefix("k")).unwrap().close(&mut world);
    ["1", "2", "3"].into_iter().for_each(|value| store_everywhere(&mut world, client, value));
    let mut lines = Vec::new();
    for host in (0..4).cycle().take(13) {
        let mut watch = Watch::open(&mut world, host, Interest::prefix("k").after(cursor)).unwrap();
        lines.extend(watch.next(&mut world).as_ref().map(line));
        cursor = watch.close(&mut world);
    }
    assert_eq!(lines.len(), 12);
    for key in keys(&world) {
        let own = lines.iter().filter_map(|it| it.strip_prefix(&format!("{key}=")));
        assert_eq!(own.collect_vec(), ["1", "2", "3"]);
    }
}

#[test]
fn a_cursor_of_other_keys_is_refused_and_one_of_another_ring_resyncs() {
    let (mut world, client) = ring(1);
    let cursor = Watch::open(&mut world, client, Interest::prefix("k")).unwrap().close(&mut world);
    let refused =
        Watch::open(&mut world, client, Interest::prefix("j").after(cursor.clone())).err();
    assert!(matches!(refused, Some(Error::Invalid(cause)) if cause.contains("other keys")));
    let text = cursor.to_string();
    for damaged in [&text[1..], &text[..text.len() - 2], "", "AQ", &text.replace('A', "B")] {
        assert!(matches!(damaged.parse::<Cursor>(), Err(Error::Invalid(_))), "{damaged}");
    }

    let mut other = World::ring(1, 1, 1);
    other.call(0, store("k", "v")).unwrap();
    let mut watch =
        Watch::open(&mut other, 0, Interest::prefix("k").initial().after(cursor)).unwrap();
    assert_eq!(watch.lines(&mut other), ["Resync", "k=v", "cursor"]);
}

#[test]
fn a_watcher_that_reads_nothing_holds_up_nobody_and_then_resyncs() {
    let (mut world, client) = ring(0);
    let mut slow = Watch::open(&mut world, client, Interest::key("big").initial()).unwrap();
    let mut quiet = Watch::open(&mut world, client, Interest::key("quiet")).unwrap();
    let began = world.now;
    flood(&mut world, client, "big");
    assert!(world.now < began + secs(5), "the writer waited");
    assert!(world.memory_used(0, Use::Clients) < 4096);
    world.call(client, store("big", "last")).unwrap();
    world.call(client, store("quiet", "1")).unwrap();
    assert_eq!(
        slow.lines(&mut world),
        ["cursor", "big=xxxxxxxxxxxx", "Resync", "big=last", "cursor"]
    );
    assert_eq!(quiet.lines(&mut world), ["quiet=1"]);

    // Its cursor keeps up with the others' changes, although it has no events.
    let pending = quiet.pending;
    flood(&mut world, client, "big");
    assert!(pending.is_some() && quiet.lines(&mut world).is_empty());
    let cursor = quiet.close(&mut world);
    world.call(client, store("quiet", "2")).unwrap();
    let mut resumed =
        Watch::open(&mut world, 0, Interest::key("quiet").after(cursor.clone())).unwrap();
    assert_eq!(resumed.lines(&mut world), ["quiet=2"]);

    flood(&mut world, client, "big");
    let mut late = Watch::open(&mut world, 0, Interest::key("quiet").after(cursor)).unwrap();
    assert_eq!(late.lines(&mut world), ["Resync"]);
    world.call(client, store("quiet", "3")).unwrap();
    assert_eq!(late.lines(&mut world), ["quiet=3"]);
}

#[test]
fn keys_are_recorded_while_they_are_watched_and_for_a_while_after() {
    let (mut world, client) = ring(0);
    let mut lasting = Watch::open(&mut world, client, Interest::key("lasting")).unwrap();
    let cursor = Watch::open(&mut world, client, Interest::key("k")).unwrap().close(&mut world);
    world.run_for(RECORD_UNWATCHED_FOR - secs(5));
    world.call(client, store("k", "1")).unwrap();
    let mut watch = Watch::open(&mut world, client, Interest::key("k").after(cursor)).unwrap();
    assert_eq!(watch.lines(&mut world), ["k=1"]);
    let cursor = watch.close(&mut world);

    world.run_for(RECORD_UNWATCHED_FOR + LOOK_FOR_UNWATCHED_EVERY);
    world.call(client, store("k", "2")).unwrap();
    // That another watch has it recorded again must not hide the gap.
    Watch::open(&mut world, client, Interest::key("k")).unwrap().close(&mut world);
    let mut watch = Watch::open(&mut world, client, Interest::key("k").after(cursor)).unwrap();
    assert_eq!(watch.lines(&mut world), ["Resync"]);
    world.call(client, store("lasting", &"x".repeat(100_000))).unwrap();
    assert_eq!(lasting.lines(&mut world), ["lasting=xxxxxxxxxxxx"]);

    [watch, lasting].into_iter().for_each(|it| drop(it.close(&mut world)));
    world.run_for(RECORD_UNWATCHED_FOR + LOOK_FOR_UNWATCHED_EVERY + secs(30));
    let mut rows =
        world.hosts[0].disk.data.values().flat_map(|it| it.rows.0.lock().unwrap().clone());
    assert!(!rows.any(|(row, _)| row[0] == 11), "rows of the history are left");
}

#[test]
fn a_process_refuses_more_keys_than_it_can_record_until_some_are_unwanted() {
    let (mut world, client) = ring(0);
    let long = |number: usize| Interest::key(format!("{number:060000}"));
    let open = (0..8).map(|it| Watch::open(&mut world, client, long(it)).unwrap()).collect_vec();
    let refused = Watch::open(&mut world, client, long(8)).err();
    assert!(matches!(refused, Some(Error::Refused(cause)) if cause.contains("one on a prefix")));
    open.into_iter().for_each(|it| drop(it.close(&mut world)));
    world.run_for(secs(16));
    assert!(Watch::open(&mut world, client, long(8)).is_ok());
}

#[test]
fn a_watch_goes_on_at_once_when_its_leader_dies() {
    let (mut world, client) = ring(2);
    let key = key_of(&world, 0);
    let mut watch = Watch::open(&mut world, client, Interest::key(&key)).unwrap();
    world.call(client, store(&key, "1")).unwrap();
    world.kill(world.leader(GroupId::Process(0)).unwrap());
    world.call(client, store(&key, "2")).unwrap();
    let answered = world.now;
    let events = [(); 2].map(|()| line(&watch.next(&mut world).unwrap()));
    assert_eq!(events, [format!("{key}=1"), format!("{key}=2")]);
    assert!(world.now < answered + ms(20));
}

#[test]
fn watches_follow_their_keys_through_splits_and_merges_even_while_they_are_away() {
    let (mut world, client) = ordered_ring(4, 4);
    let (all, name) = (Interest::prefix("c").initial(), |number| format!("c{number:02}#"));
    let mut present = Watch::open(&mut world, client, all.clone()).unwrap();
    let mut away = Watch::open(&mut world, 0, all.clone()).unwrap();
    let first = away.events(&mut world);
    let cursor = away.close(&mut world);
    let mut writes = 0;
    for round in 0..4 {
        for number in (0..50).map(|it| it * 37 % 50) {
            let key = name(number).into();
            let op = if round == 2 && number > 4 {
                Op::Delete { key }
            } else {
                Op::Add { key, amount: 1 }
            };
            world.call(client, keyed(op)).unwrap();
            writes += 1;
        }
        world.settle();
    }
    assert!(world.trace.counted("splits") > 5 && world.trace.counted("merges") > 2);
    let mut back = Watch::open(&mut world, 1, all.after(cursor)).unwrap();
    for events in [present.events(&mut world), [first, back.events(&mut world)].concat()] {
        let mut copy = Copy::default();
        events.iter().try_for_each(|event| copy.apply(event)).unwrap();
        assert_eq!((copy.changes, copy.resyncs, copy.keys.len()), (writes, 0, 50));
    }
    assert!(back.close(&mut world).to_string().len() < 600, "its strands are not joined");
}

#[test]
fn many_watches_share_their_requests_and_leave_an_idle_ring_quiet() {
    let (mut world, client) = ring(2);
    let interests =
        (0..300).map(|it| Interest::key(format!("k{it}"))).chain(vec![Interest::prefix("k"); 20]);
    let mut watches =
        interests.map(|it| Watch::open(&mut world, client, it).unwrap()).collect_vec();
    world.run_for(secs(30));
    world.trace.messages = Some(Vec::new());
    world.run_for(2 * RENEW_WAIT_EVERY);
    let sent = world.trace.messages.take().unwrap();
    assert!(!sent.iter().any(|it| matches!(it.2, Message::Packet(..))), "a group woke");
    let follows = sent
        .iter()
        .filter(|it| matches!(it.2, Message::Request(Request { work: Work::Watch(_), .. })));
    assert_eq!(
        follows.count(),
        2 * 2 * 4,
        "each process has a feed for keys and one for the prefix"
    );

    world.call(client, store("k7", "v")).unwrap();
    let got = [6, 7, 300, 319].map(|place| watches[place].lines(&mut world).len());
    assert_eq!(got, [0, 1, 1, 1]);
}

#[test]
fn a_ring_of_the_first_version_refuses_a_watch() {
    let mut world = World::new(0, StatedSettings { m: Some(1), ..Default::default() });
    world.program = Program::first();
    world.grow(1);
    world.program = Program::this();
    let client = world.client();
    let refusal = Watch::open(&mut world, client, Interest::key("k")).err().unwrap().to_string();
    assert!(refusal.contains("a watch") && refusal.contains("n0"), "{refusal}");
}

#[test]
fn a_narrow_watch_does_not_keep_a_wide_one_recorded() {
    let (mut world, client) = ring(0);
    let wide = Watch::open(&mut world, client, Range::all().into()).unwrap();
    let narrow = Watch::open(&mut world, client, Interest::key("k")).unwrap();
    wide.close(&mut world);
    world.run_for(2 * RECORD_UNWATCHED_FOR + LOOK_FOR_UNWATCHED_EVERY);
    let cursor = narrow.close(&mut world);
    flood(&mut world, client, "other");
    world.call(client, store("k", "1")).unwrap();
    let mut watch = Watch::open(&mut world, client, Interest::key("k").after(cursor)).unwrap();
    assert_eq!(watch.lines(&mut world), ["k=1"]);
}

#[test]
fn a_listing_may_take_longer_than_unwatched_keys_are_recorded() {
    let ((mut world, client), value) = (ring(0), "x".repeat(300_000));
    (0..8)
        .for_each(|number| drop(world.call(client, store(&format!("k{number}"), &value)).unwrap()));
    let mut watch = Watch::open(&mut world, client, Interest::prefix("k").initial()).unwrap();
    world.call(client, store("k0", "later")).unwrap();
    for _ in 0..8 {
        assert!(line(&watch.next(&mut world).unwrap()).ends_with("xxx"));
        world.run_for(RECORD_UNWATCHED_FOR / 5);
    }
    assert_eq!(watch.lines(&mut world), ["cursor", "k0=later"]);
}

#[test]
fn a_crowd_on_the_same_keys_gets_every_change_however_each_reads_and_resumes() {
    for (mut world, client) in [ring(2), ordered_ring(2, 2)] {
        let interest = |member: usize| Interest::prefix(["k", "k", "k1"][member % 3]);
        let open = |world: &mut World, interest| Watch::open(world, client, interest).unwrap();
        let mut crowd =
            (0..30).map(|it| (open(&mut world, interest(it)), Vec::new())).collect_vec();
        let mut written = Vec::new();
        for step in 0..400 {
            // Together they overfill the queue of a reader who is slow.
            let (key, value) = (format!("k{}", world.rng.u8(..12)), format!("{step:<12}"));
            world.call(client, store(&key, &value.repeat(1000))).unwrap();
            written.push(format!("{key}={value}"));
            let member = world.rng.usize(..crowd.len());
            let (mut watch, mut lines) = crowd.remove(member);
            for _ in 0..world.rng.usize(..=member) {
                let Some(event) = watch.next(&mut world) else { break };
                lines.push(line(&event));
            }
            if world.rng.u8(..8) == 0 {
                let cursor = watch.close(&mut world);
                watch = open(&mut world, interest(member).after(cursor));
            }
            crowd.insert(member, (watch, lines));
        }
        let by_key = |lines: Vec<String>| {
            lines.into_iter().into_group_map_by(|it| it.split('=').next().unwrap().to_owned())
        };
        for (member, (mut watch, mut lines)) in crowd.into_iter().enumerate() {
            lines.extend(watch.lines(&mut world));
            let wanted = written.iter().filter(|it| member % 3 < 2 || it.starts_with("k1"));
            assert_eq!(by_key(lines), by_key(wanted.cloned().collect()), "watch {member}");
        }
    }
}
