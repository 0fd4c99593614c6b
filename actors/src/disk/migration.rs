//! Brings a folder of an older format up to date, so that a kill at any point loses nothing.
//!
//! A migration builds its new files beside the old ones, which it does not change. Saving the
//! identity with the new format is the one step that switches. Only then do the old files go.

use std::fs::File;
use std::path::Path;

use ringkv_protocol::Error;
use ringkv_protocol::format::DATA_VERSION;

use super::files::{io_error, remove};

struct Migration {
    /// The files that `build` makes. What a killed try has left of them is removed first.
    makes: &'static [&'static str],
    /// It returns when their contents are durable.
    build: fn(&Path) -> Result<(), Error>,
    /// The files that the new format has no use for. No later format may take their names.
    replaces: &'static [&'static str],
}

/// From format 1 to 2, and so on.
const MIGRATIONS: [Migration; DATA_VERSION as usize - 1] = [
    // The files are the same, but may come to hold records of version 2. The stamp keeps the first
    // release out, so that a node never knows less than it has told the ring.
    Migration { makes: &[], build: |_| Ok(()), replaces: &[] },
];

#[derive(Clone, Copy)]
enum Action<'a> {
    Remove(&'a str),
    Build(&'a Migration),
    Stamp(u32),
}

/// `stamp` saves the identity with a format, atomically and durably.
pub(super) fn run(
    folder: &Path,
    format: u32,
    stamp: impl Fn(u32) -> Result<(), Error>,
) -> Result<(), Error> {
    if format < DATA_VERSION {
        tracing::info!("migrating {} from format {format} to {DATA_VERSION}", folder.display());
    }
    actions(&MIGRATIONS, format).into_iter().try_for_each(|action| action.run(folder, &stamp))
}

fn actions(migrations: &[Migration], format: u32) -> Vec<Action<'_>> {
    let mut actions = Vec::new();
    for (migration, to) in migrations.iter().zip(2..) {
        if format < to {
            actions.extend(migration.makes.iter().map(|name| Action::Remove(name)));
            actions.extend([Action::Build(migration), Action::Stamp(to)]);
        }
        // At every start, since the kill may have come just after the stamp.
        actions.extend(migration.replaces.iter().map(|name| Action::Remove(name)));
    }
    actions
}

impl Action<'_> {
    fn run(self, folder: &Path, stamp: impl Fn(u32) -> Result<(), Error>) -> Result<(), Error> {
        match self {
            Self::Remove(name) => remove(&folder.join(name)),
            Self::Build(migration) => {
                (migration.build)(folder)?;
                // The new files' names must be durable before the stamp is.
                let synced = File::open(folder).and_then(|folder| folder.sync_all());
                synced.map_err(|error| io_error("write", folder, error))
            }
            Self::Stamp(format) => stamp(format),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::fs;
    use std::io::Write;

    use super::*;

    /// It appends, so that it goes wrong on what an earlier try left.
    fn rewrite(folder: &Path, from: &str, to: &str) -> Result<(), Error> {
        let mut file = File::options().append(true).create(true).open(folder.join(to)).unwrap();
        write!(file, "{}, {to}", fs::read_to_string(folder.join(from)).unwrap()).unwrap();
        Ok(())
    }

    const TWO_REWRITES: [Migration; 2] = [
        Migration { makes: &["b"], build: |it| rewrite(it, "a", "b"), replaces: &["a"] },
        Migration { makes: &["c"], build: |it| rewrite(it, "b", "c"), replaces: &["b"] },
    ];

    #[test]
    fn two_kills_at_any_points_lose_nothing_and_leave_nothing_behind() {
        let all = actions(&TWO_REWRITES, 1).len();
        for kills in (0..=all).flat_map(|first| (0..=all).map(move |second| [first, second])) {
            let (folder, format) = (tempfile::tempdir().unwrap(), Cell::new(1));
            let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
            fs::write(folder.path().join("a"), "a").unwrap();
            for survives in kills.into_iter().chain([all]) {
                for action in actions(&TWO_REWRITES, format.get()).into_iter().take(survives) {
                    let stamp = |new| {
                        format.set(new);
                        Ok(())
                    };
                    action.run(folder.path(), stamp).unwrap();
                }
                let (name, whole) =
                    [("a", "a"), ("b", "a, b"), ("c", "a, b, c")][format.get() as usize - 1];
                assert_eq!(read(name), whole, "after kills at {kills:?}");
            }
            assert_eq!((format.get(), fs::read_dir(&folder).unwrap().count()), (3, 1));
        }
    }
}
