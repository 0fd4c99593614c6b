use std::collections::BTreeMap;
use std::fs;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::{MAX_KEY_BYTES, STORE_FILE_BYTES};
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::{Generation, KEY_HEAD_BYTES, LARGE_VALUE_BYTES};
use ringkv_protocol::storage::layer::Layer;
use ringkv_protocol::storage::table::Store;
use tempfile::TempDir;

use super::{Cause, Mark, Runs, Tables, Tree};
use crate::disk::files::bytes_under;

type Model = BTreeMap<Generation, BTreeMap<Bytes, Bytes>>;
const ALL: (Bound<&[u8]>, Bound<&[u8]>) = (Bound::Unbounded, Bound::Unbounded);

struct Fixture {
    tree: Tree,
    model: Model,
    folder: TempDir,
}

fn open(folder: &Path) -> Result<Tree, Cause> {
    let tree = Tree::open(&folder.join("store"), Mark::open(&folder.join("mark"))?, 1 << 20)?;
    tree.check()?;
    // Merges run on the test's own thread.
    tree.merging.lock().is_running = true;
    Ok(tree)
}

impl Fixture {
    fn new(generations: usize) -> Self {
        let folder = TempDir::new().unwrap();
        Tree::create(&folder.path().join("store"), &folder.path().join("mark")).unwrap();
        let tree = open(folder.path()).unwrap();
        let model = (0..generations).map(|_| (tree.new_generation(), BTreeMap::new())).collect();
        Self { tree, model, folder }
    }

    fn write(&mut self, rows: impl IntoIterator<Item = (Generation, Bytes, Option<Bytes>)>) {
        let mut layers = BTreeMap::<_, Layer>::new();
        for (generation, key, value) in rows {
            layers.entry(generation).or_default().insert(key[..].into(), value.clone());
            let rows = self.model.get_mut(&generation).unwrap();
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        let installed =
            self.model.iter().map(|(&it, rows)| (it, (it, Store::size(rows)))).collect();
        let layers = layers.into_iter().map(|(it, layer)| (it, Arc::new(layer))).collect();
        self.tree.write(&layers, Tables { installed, ..Tables::default() }).unwrap();
    }

    fn merge_all(&self) {
        let contents = self.tree.current();
        self.tree.merge(contents.clone(), 0..contents.runs.len()).unwrap();
        drop(contents);
        self.tree.directory.remove_unwanted().unwrap();
    }

    fn reopen(&mut self) {
        self.tree = open(self.folder.path()).unwrap();
        self.tree.remove_unlisted().unwrap();
    }

    fn files(&self) -> Vec<PathBuf> {
        fs::read_dir(self.tree.path()).unwrap().map(|it| it.unwrap().path()).sorted().collect()
    }
}

/// Short keys, and long ones that differ only after they are cut, up to the longest row.
fn any_key(rng: &mut fastrand::Rng) -> Bytes {
    let near_cut = KEY_HEAD_BYTES - rng.usize(7..12);
    let length = rng.choice([0, 0, 0, near_cut, near_cut, 1000, 1000]).unwrap();
    let length = if rng.u8(..40) == 0 { MAX_KEY_BYTES + 7 } else { length };
    [vec![1; length], (0..rng.usize(..4)).map(|_| rng.choice([0, 1, 255]).unwrap()).collect()]
        .concat()
        .into()
}

fn any_rows(rng: &mut fastrand::Rng, model: &Model) -> Vec<(Generation, Bytes, Option<Bytes>)> {
    let row = |_| {
        let length =
            rng.choice([0, 9, 9, 9, 300, LARGE_VALUE_BYTES - 1, LARGE_VALUE_BYTES]).unwrap();
        let value = (rng.u8(..4) > 0).then(|| vec![rng.u8(..); length].into());
        (*rng.choice(model.keys()).unwrap(), any_key(rng), value)
    };
    (0..40).map(row).collect()
}

fn read_all(runs: &Runs, model: &Model) -> Result<(), Cause> {
    for (&generation, rows) in model {
        assert!(
            runs.scan(generation, ALL, Order::Ascending).collect::<Result<BTreeMap<_, _>, _>>()?
                == *rows
        );
        for (key, value) in rows {
            assert!(runs.get(generation, key)?.as_ref() == Some(value));
        }
    }
    Ok(())
}

fn assert_reads_as(runs: &Runs, model: &Model, rng: &mut fastrand::Rng) {
    read_all(runs, model).unwrap();
    for (&generation, rows) in model.iter().cycle().take(12) {
        let mut ends = [any_key(rng), any_key(rng)];
        ends.sort();
        assert!(runs.get(generation, &ends[0]).unwrap() == Store::get(rows, &ends[0]).unwrap());
        assert_eq!(runs.length(generation, &ends[1]).unwrap(), rows.length(&ends[1]).unwrap());
        let start =
            if rng.bool() && ends[0] != ends[1] { Bound::Excluded } else { Bound::Included };
        let end = if rng.bool() { Bound::Excluded } else { Bound::Included };
        let range = (start(&ends[0][..]), end(&ends[1][..]));
        for order in [Order::Ascending, Order::Descending] {
            let found = runs.scan(generation, range, order).map(Result::unwrap);
            assert!(found.eq(rows.scan(range, order).unwrap().map(Result::unwrap)));
        }
    }
}

#[test]
fn reading_ahead_asks_for_the_very_block_that_a_read_then_loads() {
    let mut it = Fixture::new(1);
    let generation = *it.model.keys().next().unwrap();
    let key = |index: u32| Bytes::copy_from_slice(&index.to_be_bytes());
    let row = |index| (generation, key(index), Some(Bytes::from(vec![7; 100])));
    it.write((0..20_000).map(|index| row(2 * index)));
    // A newer run spans the keys, and has none of those that are read.
    it.write((0..100).chain([39_998]).map(row));
    let runs = &it.tree.current().runs;
    for index in (200..40_000).step_by(400) {
        let expected = index > 200;
        assert_eq!(runs.read_ahead(generation, &key(index)), expected, "{index}");
        assert!(runs.get(generation, &key(index)).unwrap().is_some());
        assert!(!runs.read_ahead(generation, &key(index)), "{index}");
    }
    let asked = (0..1000).filter(|index| runs.read_ahead(generation, &key(40 * index + 1)));
    assert!(asked.count() < 30, "the filter spares it the keys that are not there");
}

#[test]
fn it_reads_as_a_map_through_merges_and_restarts_and_a_view_as_it_was() {
    for seed in 0..6 {
        let (mut rng, mut it) = (fastrand::Rng::with_seed(seed), Fixture::new(3));
        let mut view: Option<(Runs, Model)> = None;
        for _ in 0..25 {
            it.write(any_rows(&mut rng, &it.model));
            let (runs, first) = (it.tree.current().runs.len(), rng.usize(..3));
            match rng.u8(..8) {
                0..3 if first < runs => {
                    it.tree.merge(it.tree.current(), first..rng.usize(first + 1..=runs)).unwrap();
                    it.tree.directory.remove_unwanted().unwrap();
                }
                3 => {
                    view = None;
                    it.reopen();
                }
                4 => {
                    let (&generation, rows) = rng.choice(&it.model).unwrap();
                    view = Some((
                        it.tree.current().runs.of(generation),
                        [(generation, rows.clone())].into(),
                    ));
                }
                _ => {}
            }
            assert_reads_as(&it.tree.current().runs, &it.model, &mut rng);
            view.iter().for_each(|(runs, model)| assert_reads_as(runs, model, &mut rng));
        }
    }
}

#[test]
fn a_merge_that_is_stopped_half_way_brings_no_removed_row_back() {
    let (mut it, value) = (Fixture::new(1), Bytes::from(vec![7; LARGE_VALUE_BYTES - 1]));
    let keys = STORE_FILE_BYTES as u32 / value.len() as u32 * 3 / 2;
    let key = |number: u32| Bytes::from(number.to_be_bytes().to_vec());
    it.write((0..keys).map(|number| (1, key(number), Some(value.clone()))));
    it.write((0..keys / 10).map(|number| (1, key(number), None)));
    // The file with those removals goes with the merge's first commit, and one with their rows may stay.
    it.write((keys * 2 / 3..keys * 2 / 3 + 50).map(|number| (1, key(number), None)));
    let commits = it.tree.current().commits;
    std::thread::scope(|scope| {
        let mut merging = it.tree.merging.lock();
        scope.spawn(|| it.merge_all());
        while it.tree.current().commits == commits {
            it.tree.changed.wait(&mut merging);
        }
        merging.is_running = false;
    });
    it.reopen();
    read_all(&it.tree.current().runs, &it.model).unwrap();
    it.merge_all();
    read_all(&it.tree.current().runs, &it.model).unwrap();
    assert_eq!(it.tree.current().runs.len(), 1);
}

#[test]
fn space_returns_however_rows_were_removed_once_no_view_holds_them() {
    let (mut it, large) = (Fixture::new(2), Bytes::from(vec![1; 4 * LARGE_VALUE_BYTES]));
    let rows = |generation, value: Option<Bytes>, from: u8| {
        (from..100).map(move |it| (generation, vec![it].into(), value.clone()))
    };
    it.write(rows(1, Some(large.clone()), 0).chain(rows(2, Some(large.slice(..4000)), 0)));
    let (view, before) = (it.tree.current().runs.of(1), bytes_under(it.tree.path()));
    it.model.remove(&2);
    it.write(rows(1, None, 2));
    // The first drops the references, and the second moves the values that are left.
    (0..2).for_each(|_| it.merge_all());
    assert!(it.tree.pinned_bytes() > before * 9 / 10);
    assert_eq!(view.scan(1, ALL, Order::Descending).map(Result::unwrap).count(), 100);
    drop(view);
    it.tree.directory.remove_unwanted().unwrap();
    assert!(bytes_under(it.tree.path()) < 3 * large.len() as u64 && it.tree.pinned_bytes() == 0);
    read_all(&it.tree.current().runs, &it.model).unwrap();
}

#[test]
fn a_flipped_bit_anywhere_is_harmless_or_an_error_that_names_the_file() {
    let mut it = Fixture::new(1);
    let row = |number: u8, length| {
        (1, vec![number; 1 + usize::from(number) * 20].into(), Some(vec![number; length].into()))
    };
    it.write((0..20).map(|number| row(number, 30)).chain([row(20, LARGE_VALUE_BYTES)]));
    it.write([row(3, 5), (1, vec![0].into(), None)]);
    for path in it.files() {
        let (sound, name) = (fs::read(&path).unwrap(), path.file_name().unwrap().to_str().unwrap());
        let mut refusals = 0;
        for at in (0..sound.len()).step_by(if name.ends_with("values") { 997 } else { 1 }) {
            let mut flipped = sound.clone();
            flipped[at] ^= 1 << (at % 8);
            fs::write(&path, flipped).unwrap();
            if let Err(error) =
                open(it.folder.path()).and_then(|tree| read_all(&tree.current().runs, &it.model))
            {
                assert!(error.to_string().contains(name), "{name} at {at}: {error}");
                refusals += 1;
            }
        }
        fs::write(&path, &sound[..sound.len() - 1]).unwrap();
        assert!(refusals > 0 && open(it.folder.path()).err().unwrap().to_string().contains(name));
        fs::remove_file(&path).unwrap();
        assert!(open(it.folder.path()).err().unwrap().to_string().contains(name));
        fs::write(&path, sound).unwrap();
    }
}

#[test]
fn a_merge_does_not_pass_damage_on() {
    let mut it = Fixture::new(1);
    it.write([(1, "key".into(), Some("a value".into()))]);
    let path = it.files().swap_remove(0);
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(7).position(|it| it == b"a value").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
    let error = it.tree.merge(it.tree.current(), 0..1).unwrap_err();
    assert!(error.to_string().ends_with(".rows: it is damaged"), "{error}");
}
