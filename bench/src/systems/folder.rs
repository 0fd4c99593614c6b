//! What a node's data folder holds.

use std::fs;
use std::path::Path;

/// In megabytes.
pub struct Usage {
    pub log: f64,
    /// All but the log.
    pub data: f64,
}

impl Usage {
    pub fn of(folder: &Path) -> Self {
        let mut usage = Self { log: 0.0, data: 0.0 };
        for entry in entries(folder) {
            let is_log = entry.file_name() == "raft-log";
            *(if is_log { &mut usage.log } else { &mut usage.data }) += megabytes(&entry);
        }
        usage
    }

    pub fn total(&self) -> f64 {
        self.log + self.data
    }
}

/// A file or a folder may be deleted between the listing and the question, so errors count as 0.
fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn megabytes(entry: &fs::DirEntry) -> f64 {
    match entry.metadata() {
        Ok(folder) if folder.is_dir() => entries(&entry.path()).map(|it| megabytes(&it)).sum(),
        Ok(file) => file.len() as f64 / 1e6,
        Err(_) => 0.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subfolders_count_as_data_unless_they_are_the_log() {
        let folder = tempfile::tempdir().unwrap();
        for (place, bytes) in [("raft-log", 250_000), ("data/tables", 500_000), (".", 500_000)] {
            let place = folder.path().join(place);
            fs::create_dir_all(&place).unwrap();
            fs::write(place.join("file"), vec![0; bytes]).unwrap();
        }
        let usage = Usage::of(folder.path());
        assert_eq!((usage.log, usage.data), (0.25, 1.0));
    }
}
