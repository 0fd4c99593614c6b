//! What a folder holds, to show that something left it alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Every name under the folder, with the bytes of those that are files.
pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(contents(&path));
        }
        found.insert(path.clone(), path.is_file().then(|| fs::read(&path).unwrap()));
    }
    found
}
