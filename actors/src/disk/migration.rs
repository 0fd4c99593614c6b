//! Brings a folder of an older format up to date, so that a kill at any point loses nothing.
//!
//! A migration builds its new files beside the old ones, which it does not change. Saving the
//! identity with the new format is the one step that switches, and only then do the old files go.
//! So the older program can still use a folder on which a start was refused.

use std::fs::File;
use std::path::Path;

use ringkv_protocol::Error;
use ringkv_protocol::format::DATA_VERSION;

use super::files::{io_error, remove};
use super::first_format;
use super::folder::{STORE, STORE_MARK};

struct Migration {
    /// The files that `build` makes. What a killed try has left of them is removed first.
    makes: &'static [&'static str],
    /// Refuses the old files as `build` would, and changes nothing.
    check: fn(&Path) -> Result<(), Error>,
    /// It returns when their contents are durable.
    build: fn(&Path) -> Result<(), Error>,
    /// The files that the new format has no use for. No later format may take their names.
    replaces: &'static [&'static str],
}

/// From format 1 to 2, and so on.
const MIGRATIONS: [Migration; DATA_VERSION as usize - 1] = [
    // The log stays as it is, but may come to hold records of version 2.
    Migration {
        makes: &[STORE, STORE_MARK],
        check: first_format::check,
        build: first_format::migrate,
        replaces: &[first_format::DATA, first_format::DATA_MARK],
    },
];

#[derive(Clone, Copy)]
enum Action<'a> {
    Check(&'a Migration),
    Remove(&'a str),
    Build(&'a Migration),
}

/// Makes the files of the newest format from those of `format`.
pub(super) fn build(folder: &Path, format: u32) -> Result<(), Error> {
    building(&MIGRATIONS, format).try_for_each(|action| action.run(folder))
}

/// Removes what [`build`] made, for a start that is then refused. What stays, the next one replaces.
pub(super) fn undo(folder: &Path, format: u32) {
    due(&MIGRATIONS, format).for_each(|migration| migration.undo(folder));
}

/// Call whenever the identity has been saved with the newest format, since a kill may have come
/// just after the switch.
pub(super) fn remove_replaced(folder: &Path) -> Result<(), Error> {
    removing(&MIGRATIONS).try_for_each(|action| action.run(folder))
}

fn due(migrations: &[Migration], format: u32) -> impl Iterator<Item = &Migration> {
    migrations.iter().zip(2..).filter(move |&(_, to)| format < to).map(|(it, _)| it)
}

fn building(migrations: &[Migration], format: u32) -> impl Iterator<Item = Action<'_>> {
    due(migrations, format).flat_map(|it| {
        let removals = it.makes.iter().map(|name| Action::Remove(name));
        [Action::Check(it)].into_iter().chain(removals).chain([Action::Build(it)])
    })
}

fn removing(migrations: &[Migration]) -> impl Iterator<Item = Action<'_>> {
    migrations.iter().flat_map(|it| it.replaces).map(|name| Action::Remove(name))
}

impl Migration {
    fn undo(&self, folder: &Path) {
        self.makes.iter().for_each(|name| drop(remove(&folder.join(name))));
    }
}

impl Action<'_> {
    fn run(self, folder: &Path) -> Result<(), Error> {
        match self {
            // The check reads everything, so it is made apart only if there is something to remove.
            Self::Check(it) if it.makes.iter().any(|name| folder.join(name).exists()) => {
                (it.check)(folder)
            }
            Self::Check(_) => Ok(()),
            Self::Remove(name) => remove(&folder.join(name)),
            Self::Build(migration) => {
                (migration.build)(folder).inspect_err(|_| migration.undo(folder))?;
                // The new files' names must be durable before the switch is.
                let synced = File::open(folder).and_then(|folder| folder.sync_all());
                synced.map_err(|error| io_error("write", folder, error))
            }
        }
    }
}

#[cfg(test)]
mod tests {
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
        Migration {
            makes: &["b"],
            check: |_| Ok(()),
            build: |it| rewrite(it, "a", "b"),
            replaces: &["a"],
        },
        Migration {
            makes: &["c"],
            check: |_| Ok(()),
            build: |it| rewrite(it, "b", "c"),
            replaces: &["b"],
        },
    ];

    /// `None` is the switch.
    fn start(format: u32) -> impl Iterator<Item = Option<Action<'static>>> {
        let built = building(&TWO_REWRITES, format).map(Some);
        built.chain([None]).chain(removing(&TWO_REWRITES).map(Some))
    }

    #[test]
    fn two_kills_at_any_points_lose_nothing_and_leave_nothing_behind() {
        let all = start(1).count();
        for kills in (0..=all).flat_map(|first| (0..=all).map(move |second| [first, second])) {
            let (folder, mut format) = (tempfile::tempdir().unwrap(), 1);
            let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
            fs::write(folder.path().join("a"), "a").unwrap();
            for survives in kills.into_iter().chain([all]) {
                for step in start(format).take(survives) {
                    match step {
                        Some(action) => action.run(folder.path()).unwrap(),
                        None => format = 3,
                    }
                }
                let (name, whole) = if format == 1 { ("a", "a") } else { ("c", "a, b, c") };
                assert_eq!(read(name), whole, "after kills at {kills:?}");
            }
            assert_eq!((format, fs::read_dir(&folder).unwrap().count()), (3, 1));
        }
    }
}
