use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};
use std::sync::atomic::AtomicIsize;

use raft::eraftpb::Entry;
use raft_engine::env::DefaultFileSystem;
use raft_engine::{LogBatch, ReadableSize};

use super::*;
use crate::disk::log::RaftEntries;

const BATCHES: u64 = 40;
const FIRST: &str = "0000000000000001.raftlog";
const LAST: &str = "0000000000000002.raftlog";

/// It fails one read, after this many have succeeded. No file can be changed through a read-only one.
#[derive(Clone)]
struct Flaky {
    good_reads: Arc<AtomicIsize>,
    is_read_only: bool,
}

struct FlakyReader(<DefaultFileSystem as FileSystem>::Reader, Arc<AtomicIsize>);

impl Flaky {
    fn after(reads: isize) -> Self {
        Self { good_reads: Arc::new(reads.into()), is_read_only: false }
    }

    fn never() -> Self {
        Self::after(-1)
    }
}

impl FileSystem for Flaky {
    type Handle = <DefaultFileSystem as FileSystem>::Handle;
    type Reader = FlakyReader;
    type Writer = <DefaultFileSystem as FileSystem>::Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<Self::Handle> {
        assert!(!self.is_read_only);
        DefaultFileSystem.create(path)
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<Self::Handle> {
        assert!(!self.is_read_only || permission == Permission::ReadOnly);
        DefaultFileSystem.open(path, permission)
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        assert!(!self.is_read_only);
        DefaultFileSystem.delete(path)
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        assert!(!self.is_read_only);
        DefaultFileSystem.rename(from, to)
    }

    fn new_reader(&self, handle: Arc<Self::Handle>) -> io::Result<FlakyReader> {
        Ok(FlakyReader(DefaultFileSystem.new_reader(handle)?, self.good_reads.clone()))
    }

    fn new_writer(&self, handle: Arc<Self::Handle>) -> io::Result<Self::Writer> {
        DefaultFileSystem.new_writer(handle)
    }
}

impl Read for FlakyReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        match self.1.fetch_sub(1, Ordering::Relaxed) {
            0 => Err(io::Error::other("a passing error")),
            _ => self.0.read(bytes),
        }
    }
}

impl Seek for FlakyReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

fn config() -> Config {
    Config {
        target_file_size: ReadableSize::kb(100),
        batch_compression_threshold: ReadableSize(0),
        recovery_threads: 1,
        enable_log_recycle: false,
        ..Config::default()
    }
}

fn append(engine: &Engine<impl FileSystem>, index: u64) {
    let (mut batch, data) = (LogBatch::default(), vec![index as u8; 4000].into());
    batch.add_entries::<RaftEntries>(1, &[Entry { index, data, ..Entry::default() }]).unwrap();
    engine.write(&mut batch, false).unwrap();
}

fn plain_engine(folder: &Path) -> Engine {
    Engine::open(Config { dir: folder.to_str().unwrap().into(), ..config() }).unwrap()
}

/// It has two files of entries.
fn written_log() -> TempDir {
    let folder = TempDir::new().unwrap();
    let engine = plain_engine(folder.path());
    (1..=BATCHES).for_each(|index| append(&engine, index));
    folder
}

fn contents(folder: &TempDir) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|it| (it.file_name(), fs::read(it.path()).unwrap())).collect()
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn tear(folder: &Path) {
    edit(folder.join(LAST), |bytes| bytes.truncate(bytes.len() - 100));
}

/// Each makes the engine change something as it opens.
const MISHAPS: [fn(&Path); 6] = [
    tear,
    |folder| edit(folder.join(LAST), |bytes| bytes[0] ^= 1),
    |folder| edit(folder.join(LAST), |bytes| bytes[20] ^= 1),
    |folder| fs::remove_file(folder.join("0000000000000001.rewrite")).unwrap(),
    |folder| fs::remove_file(folder.join(LOCK)).unwrap(),
    |folder| fs::write(folder.join("0000000000000001.raftlog.reserved"), "").unwrap(),
];

#[test]
fn whichever_read_fails_it_is_reported_and_not_taken_for_a_torn_write() {
    let (folder, scratch) = (written_log(), TempDir::new().unwrap());
    tear(folder.path());
    let before = contents(&folder);
    for scratch in [None, Some(scratch.path())] {
        for reads in 0.. {
            let flaky = Flaky::after(reads);
            let files = HeldFiles::new(flaky.clone(), folder.path(), scratch);
            let opened = files.open_engine(config()).map(|engine| engine.last_index(1));
            if flaky.good_reads.load(Ordering::Relaxed) >= 0 {
                assert!(reads > 10 && opened.unwrap() == Some(BATCHES - 1));
                break;
            }
            let error = opened.unwrap_err().to_string();
            assert!(error.starts_with("cannot read 0") && error.ends_with("passing error"));
            assert!(files.release().is_err() && contents(&folder) == before);
        }
    }
}

#[test]
fn nothing_changes_without_a_release() {
    for (case, mishap) in MISHAPS.into_iter().enumerate() {
        let (folder, scratch) = (written_log(), TempDir::new().unwrap());
        mishap(folder.path());
        let before = contents(&folder);
        for scratch in [None, Some(scratch.path())] {
            let flaky = Flaky { is_read_only: scratch.is_some(), ..Flaky::never() };
            HeldFiles::new(flaky, folder.path(), scratch).open_engine(config()).unwrap();
            assert!(contents(&folder) == before, "case {case}");
        }
        assert!(contents(&scratch).is_empty());
    }
}

#[test]
fn a_release_leaves_the_files_as_the_engine_alone_would() {
    fn go_on(engine: Engine<impl FileSystem>) {
        let last = engine.last_index(1).unwrap();
        (1..=BATCHES).for_each(|step| append(&engine, last + step));
    }
    for (case, mishap) in MISHAPS.into_iter().enumerate() {
        let [held, plain] = [(); 2].map(|()| written_log());
        [held.path(), plain.path()].into_iter().for_each(mishap);
        let files = HeldFiles::new(Flaky::never(), held.path(), None);
        let engine = files.open_engine(config()).unwrap();
        files.release().unwrap();
        go_on(engine);
        drop(files);
        go_on(plain_engine(plain.path()));
        assert!(contents(&held) == contents(&plain), "case {case}");
    }
}

#[test]
fn a_damaged_end_of_an_earlier_file_is_refused() {
    let folder = written_log();
    edit(folder.path().join(FIRST), |bytes| *bytes.iter_mut().nth_back(1000).unwrap() ^= 1);
    let opened = HeldFiles::new(Flaky::never(), folder.path(), None).open_engine(config());
    assert!(opened.err().unwrap().to_string().contains(&format!("{FIRST} is damaged")));
}

#[test]
fn a_file_that_the_engine_passes_over_is_refused() {
    let folder = written_log();
    std::os::unix::fs::symlink("nowhere", folder.path().join("0000000000000003.raftlog")).unwrap();
    let opened = HeldFiles::new(Flaky::never(), folder.path(), None).open_engine(config());
    assert_eq!(opened.err().unwrap().to_string(), "cannot read 0000000000000003.raftlog");
}
