//! Transactions during a round: over lists, and over accounts whose total is always 0.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Instant;

use fastrand::Rng;
use futures_util::TryStreamExt;
use ringkv::{Batch, Bytes, Error, Range, Ring};
use ringkv_history::lists::{self, Ending, Step, Transaction, appended};

use crate::cli::failure::Failure;

const LISTS: usize = 10;
const ACCOUNTS: usize = 8;

pub struct Transactions {
    prefix: String,
    lists: Vec<Bytes>,
    accounts: Vec<Bytes>,
    clock: Instant,
    books: RefCell<Books>,
}

#[derive(Default)]
pub struct Books {
    pub history: Vec<Transaction>,
    wrong_total: Option<i64>,
    elements: u64,
}

/// What is no number spoils the total.
fn balance(value: Option<&Bytes>) -> i64 {
    let number = |text: &Bytes| str::from_utf8(text).ok()?.parse().ok();
    value.map_or(0, |text| number(text).unwrap_or(i32::MAX.into()))
}

fn some_of(rng: &mut Rng, keys: &[Bytes], count: usize) -> Vec<Bytes> {
    let mut chosen = rng.choose_multiple(keys.iter().cloned(), count);
    rng.shuffle(&mut chosen);
    chosen
}

impl Transactions {
    pub const KEYS: usize = LISTS + ACCOUNTS;

    pub fn new(prefix: String, clock: Instant) -> Self {
        let keys =
            |kind, count| (0..count).map(|it| format!("{prefix}{it}:{kind}").into()).collect();
        let (lists, accounts) = (keys("list", LISTS), keys("account", ACCOUNTS));
        Self { prefix, lists, accounts, clock, books: RefCell::default() }
    }

    /// Runs one, of a random kind.
    pub async fn run(&self, ring: &Ring, rng: &mut Rng) {
        let (count, mut steps) = (rng.usize(1..5), Vec::new());
        let (lists, start) = (some_of(rng, &self.lists, count), self.clock.elapsed());
        let result = match rng.u8(..20) {
            0..5 => self.append_in_closure(ring, rng, &lists, &mut steps).await,
            5..9 => self.append_if_unchanged(ring, rng, &lists, &mut steps).await,
            9..11 => ring.retrieve(&lists[0]).await.map(|value| {
                steps.push(Step::read(lists[0].clone(), value.as_deref()));
                true
            }),
            11..13 => ring.retrieve_many(&lists).await.map(|it| self.note(&lists, it, &mut steps)),
            13..17 => self.transfer(ring, rng).await.map(|()| true),
            17..19 => (ring.retrieve_many(&self.accounts).await)
                .map(|values| self.note(&self.accounts, values, &mut steps)),
            _ => self.read_all(ring, &mut steps).await.map(|_| true),
        };
        let ending = match &result {
            Ok(true) => Ending::Committed,
            Ok(false) => Ending::Failed,
            Err(error) => error.into(),
        };
        self.record(Transaction { steps, ending, start, end: self.clock.elapsed() });
    }

    /// For the end of the round. Gives what the keys were left as.
    pub async fn close(self, ring: &Ring) -> Result<(Books, BTreeMap<Bytes, Bytes>), Error> {
        let (mut steps, start) = (Vec::new(), self.clock.elapsed());
        let left = self.read_all(ring, &mut steps).await?;
        self.record(Transaction {
            steps,
            ending: Ending::Committed,
            start,
            end: self.clock.elapsed(),
        });
        Ok((self.books.into_inner(), left))
    }

    fn record(&self, transaction: Transaction) {
        self.books.borrow_mut().history.push(transaction);
    }

    /// Gives the list's new value.
    fn append(&self, key: &Bytes, list: Option<&[u8]>, steps: &mut Vec<Step>) -> Bytes {
        let elements = &mut self.books.borrow_mut().elements;
        *elements += 1;
        steps.push(Step::Append(key.clone(), *elements));
        appended(list, *elements)
    }

    /// For all the accounts, or none. A read always counts.
    fn note(&self, keys: &[Bytes], values: Vec<Option<Bytes>>, steps: &mut Vec<Step>) -> bool {
        let mut total = 0;
        for (key, value) in keys.iter().zip(values) {
            match self.accounts.contains(key) {
                true => total += balance(value.as_ref()),
                false => steps.push(Step::read(key.clone(), value.as_deref())),
            }
        }
        if total != 0 {
            self.books.borrow_mut().wrong_total = Some(total);
        }
        true
    }

    /// Only the last run's steps are kept, so an element of an earlier one was written by nobody.
    async fn append_in_closure(
        &self,
        ring: &Ring,
        rng: &mut Rng,
        keys: &[Bytes],
        steps: &mut Vec<Step>,
    ) -> Result<bool, Error> {
        let (changes, last_run) = (rng.u8(..), RefCell::new(Vec::new()));
        let result = ring
            .transact(async |tx| {
                let mut steps = Vec::new();
                for (place, key) in keys.iter().enumerate() {
                    let list = tx.retrieve(key).await?;
                    steps.push(Step::read(key.clone(), list.as_deref()));
                    if changes >> place & 1 == 1 {
                        tx.store(key, self.append(key, list.as_deref(), &mut steps));
                    }
                }
                last_run.replace(steps);
                Ok(true)
            })
            .await;
        *steps = last_run.into_inner();
        result
    }

    async fn append_if_unchanged(
        &self,
        ring: &Ring,
        rng: &mut Rng,
        keys: &[Bytes],
        steps: &mut Vec<Step>,
    ) -> Result<bool, Error> {
        let mut batch = Batch::new();
        for (key, list) in keys.iter().zip(ring.retrieve_many(keys).await?) {
            steps.push(Step::read(key.clone(), list.as_deref()));
            batch = match &list {
                Some(list) => batch.expect(key, list),
                None => batch.expect_missing(key),
            };
            if rng.bool() {
                batch = batch.store(key, self.append(key, list.as_deref(), steps));
            }
        }
        Ok(ring.apply(batch).await?.missed.is_none())
    }

    /// Some close the account, so that keys come and go.
    async fn transfer(&self, ring: &Ring, rng: &mut Rng) -> Result<(), Error> {
        let (keys, amount) = (some_of(rng, &self.accounts, 2), rng.i64(-300..1000));
        ring.transact(async |tx| {
            let values = tx.retrieve_many(&keys).await?;
            let [from, to] = [0, 1].map(|place| balance(values[place].as_ref()));
            if amount < 0 {
                tx.delete(&keys[0]);
                tx.store(&keys[1], (to + from).to_string());
            } else {
                tx.store(&keys[0], (from - amount).to_string());
                tx.store(&keys[1], (to + amount).to_string());
            }
            Ok(())
        })
        .await
    }

    async fn read_all(
        &self,
        ring: &Ring,
        steps: &mut Vec<Step>,
    ) -> Result<BTreeMap<Bytes, Bytes>, Error> {
        let entries = ring.range(Range::all().prefix(&self.prefix));
        let found: BTreeMap<_, _> = entries.map_ok(|it| (it.key, it.value)).try_collect().await?;
        let keys = [&self.lists[..], &self.accounts].concat();
        self.note(&keys, keys.iter().map(|key| found.get(key).cloned()).collect(), steps);
        Ok(found)
    }
}

impl Books {
    pub fn check(&self) -> Result<(), Failure> {
        match self.wrong_total {
            Some(total) => Err(Failure::failed(format!("the accounts' total was {total}, not 0"))),
            None => lists::check(&self.history).map_err(|it| Failure::failed(it.to_string())),
        }
    }
}
