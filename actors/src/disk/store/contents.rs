//! What a store consists of as of one commit, and how a checkpoint or a merge changes that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use ringkv_protocol::ReplicaId;
use ringkv_protocol::format::{
    FileNumber, Generation, ListedFile, ListedRun, Manifest, NODE_GENERATION, TableSize,
};
use ringkv_protocol::storage::merging::is_sparse;

use super::Cause;
use super::directory::{Directory, KeptFile, Kind};
use super::run::{Run, Runs};
use super::sorted_file::SortedFile;
use super::writer::Written;

#[derive(Clone, Default)]
pub(in crate::disk) struct Tables {
    pub installed: BTreeMap<ReplicaId, (Generation, TableSize)>,
    /// Copies that are coming in. A restart forgets them.
    pub staged: BTreeMap<ReplicaId, (Generation, TableSize)>,
}

#[derive(Clone)]
pub(in crate::disk) struct Contents {
    pub(super) commits: u64,
    /// How many runs have been added, other than by merges, since the store was opened.
    pub(super) additions: u64,
    pub(super) added_bytes: u64,
    pub tables: Tables,
    pub runs: Runs,
    values: BTreeMap<FileNumber, Arc<KeptFile>>,
}

impl Tables {
    fn all(&self) -> impl Iterator<Item = &(Generation, TableSize)> {
        self.installed.values().chain(self.staged.values())
    }

    pub fn generations(&self) -> BTreeSet<Generation> {
        self.all().map(|&(generation, _)| generation).chain([NODE_GENERATION]).collect()
    }

    pub fn size(&self) -> TableSize {
        self.all().fold(TableSize::default(), |sum, (_, it)| TableSize {
            bytes: sum.bytes + it.bytes,
            rows: sum.rows + it.rows,
            large_rows: sum.large_rows + it.large_rows,
        })
    }
}

impl Contents {
    pub(super) fn open(directory: &Arc<Directory>, manifest: Manifest) -> Result<Self, Cause> {
        let mut contents = Self {
            commits: manifest.commits,
            additions: 0,
            added_bytes: 0,
            tables: Tables { installed: manifest.tables, ..Tables::default() },
            runs: Runs { directory: directory.clone(), list: Vec::new() },
            values: BTreeMap::new(),
        };
        contents.keep(Written { files: Vec::new(), value_files: manifest.value_files })?;
        for ListedRun { floor, files } in manifest.runs {
            let files = contents.keep(Written { files, ..Written::default() })?.into();
            contents.runs.list.push(Run { id: directory.new_number(), floor, files });
        }
        Ok(contents)
    }

    pub(super) fn manifest(&self, next_number: u64) -> Manifest {
        let listed = |run: &Run| ListedRun {
            floor: run.floor.clone(),
            files: run.files.iter().map(|file| file.listed.clone()).collect(),
        };
        Manifest {
            commits: self.commits,
            next_number,
            tables: self.tables.installed.clone(),
            runs: self.runs.list.iter().map(listed).collect(),
            value_files: self.values.iter().map(|(&number, file)| (number, file.length)).collect(),
        }
    }

    fn sorted_files(&self) -> impl Iterator<Item = &Arc<SortedFile>> {
        self.runs.list.iter().flat_map(|run| run.files.iter())
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &KeptFile> {
        self.sorted_files().map(|file| &file.kept).chain(self.values.values().map(|file| &**file))
    }

    /// The length of all its files.
    pub fn length(&self) -> u64 {
        self.files().map(|file| file.length).sum()
    }

    fn keep(&mut self, written: Written) -> Result<Vec<Arc<SortedFile>>, Cause> {
        let directory = &self.runs.directory;
        for (number, length) in written.value_files {
            self.values.insert(number, Arc::new(directory.keep(number, Kind::Values, length)?));
        }
        let keep = |listed: ListedFile| {
            let unlisted = |number| Kind::Values.error(number, "it is not listed");
            let value_file =
                |&number| self.values.get(&number).cloned().ok_or_else(|| unlisted(number));
            let values = listed.refers_to.keys().map(value_file).collect::<Result<_, _>>()?;
            let kept = directory.keep(listed.number, Kind::Rows, listed.length)?;
            Ok(Arc::new(SortedFile::new(listed, kept, values)))
        };
        written.files.into_iter().map(keep).collect()
    }

    pub(super) fn add_newest(
        &mut self,
        directory: &Directory,
        written: Written,
        tables: Tables,
    ) -> Result<(), Cause> {
        let run = Run {
            id: directory.new_number(),
            floor: Bytes::new(),
            files: self.keep(written)?.into(),
        };
        self.added_bytes += run.length();
        self.runs.list.splice(..0, (!run.files.is_empty()).then_some(run));
        (self.tables, self.additions) = (tables, self.additions + 1);
        Ok(())
    }

    /// The run `output` gains the files, and so takes over from `inputs` all keys below `rest`.
    /// Without `rest` it takes over all.
    pub(super) fn add_merged(
        &mut self,
        inputs: &[u64],
        output: u64,
        written: Written,
        rest: Option<Bytes>,
    ) -> Result<(), Cause> {
        let (files, runs) = (self.keep(written)?, &mut self.runs.list);
        let place = runs.iter().position(|run| run.id == output || inputs.contains(&run.id));
        let place = place.ok_or("a merge has lost its runs")?;
        if runs[place].id != output {
            runs.insert(place, Run { id: output, floor: Bytes::new(), files: [].into() });
        }
        runs[place].files = runs[place].files.iter().cloned().chain(files).collect();
        for run in runs.iter_mut().filter(|run| inputs.contains(&run.id)) {
            let is_left = |file: &&Arc<SortedFile>| {
                rest.as_ref().is_some_and(|it| file.listed.last_key >= it)
            };
            run.files = run.files.iter().filter(is_left).cloned().collect();
            run.floor = run.floor.clone().max(rest.clone().unwrap_or_default());
        }
        runs.retain(|run| !run.files.is_empty());
        Ok(())
    }

    fn referred_to(&self) -> BTreeMap<FileNumber, u64> {
        let mut total = BTreeMap::new();
        for (&number, bytes) in self.sorted_files().flat_map(|file| &file.listed.refers_to) {
            *total.entry(number).or_default() += bytes;
        }
        total
    }

    pub(super) fn drop_unused_values(&mut self) {
        let used = self.referred_to();
        self.values.retain(|number, _| used.contains_key(number));
    }

    pub(super) fn sparse_value_files(&self) -> BTreeSet<FileNumber> {
        let is_sparse = |(number, bytes): &(_, u64)| {
            self.values.get(number).is_some_and(|it| is_sparse(*bytes, it.length))
        };
        self.referred_to().into_iter().filter(is_sparse).map(|(number, _)| number).collect()
    }

    pub(super) fn retire_files_not_in(&self, next: &Self) {
        let staying: BTreeSet<_> = next.files().map(|file| file.number).collect();
        self.files().filter(|file| !staying.contains(&file.number)).for_each(KeptFile::retire);
    }
}
