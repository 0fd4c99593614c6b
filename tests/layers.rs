//! A module may use only those that come before it, so that no circle crosses a floor.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the lowest floor up: base, format, data, group, machines.
const PROTOCOL: &str = "base  format  storage placement ring keyspace  group  \
    link process map node controller launch recovery  fuzz";

const ACTORS: &str = "clock turn pool system names metrics net mail  disk desks slots peeks bulletins wire router  \
    host gateway watch controller driver replica node  endpoint herald launch recover";

/// Methods that the standard library has too, so that their names prove nothing.
const COMMON_NAMES: [&str; 4] = ["count", "keys", "new", "resize"];

/// The code of each file, with the top module that it belongs to.
struct Source {
    path: PathBuf,
    module: String,
    /// How many `super`s lead from it to the crate's root.
    depth: usize,
    code: String,
}

impl Source {
    fn new(path: impl Into<PathBuf>, text: &str) -> Self {
        let path = path.into();
        let parts: Vec<_> =
            path.with_extension("").iter().map(|it| it.to_str().unwrap().to_owned()).collect();
        let depth = parts.iter().filter(|part| *part != "mod").count();
        let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        Self { path, module: parts[0].clone(), depth, code: lines.collect::<Vec<_>>().join("\n") }
    }

    /// The first word of each path from the crate's root, also within braces.
    fn imports(&self) -> Vec<&str> {
        let up = "super::".repeat(self.depth);
        // A test module within the file has one more level to climb.
        let outside_tests = self.code.split("mod tests {").next().unwrap();
        let paths = self.code.split("crate::").skip(1).chain(outside_tests.split(&up).skip(1));
        let mut words = Vec::new();
        for path in paths {
            words.push(word(path));
            let mut depth = 0;
            for (at, symbol) in path.char_indices().filter(|_| path.starts_with('{')) {
                depth += i32::from(symbol == '{') - i32::from(symbol == '}');
                match (depth, symbol) {
                    (0, _) => break,
                    (1, '{' | ',') => words.push(word(path[at + 1..].trim_start())),
                    _ => {}
                }
            }
        }
        words
    }

    /// Each function, with the type of the inherent `impl` that it is in, if any.
    fn functions(&self) -> Vec<(Option<&str>, &str)> {
        let (mut owner, mut functions) = (None, Vec::new());
        for line in self.code.lines() {
            if !line.starts_with(' ') && !line.is_empty() {
                owner = line.strip_prefix("impl ").filter(|it| !it.contains(" for ")).map(word);
            }
            functions.extend(line.split_once("fn ").map(|(_, name)| (owner, word(name))));
        }
        functions
    }

    fn declares(&self, name: &str) -> bool {
        ["struct ", "enum "]
            .iter()
            .any(|kind| self.code.split(kind).skip(1).any(|it| word(it) == name))
    }
}

fn word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

fn sources_of(package: &str) -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let (mut paths, mut sources) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("lib.rs") {
            sources.push(Source::new(
                path.strip_prefix(&root).unwrap(),
                &fs::read_to_string(&path).unwrap(),
            ));
        }
    }
    sources
}

/// `root_names_are_base` says that what the root passes on comes from the lowest module.
fn upward_imports(order: &str, sources: &[Source], root_names_are_base: bool) -> Vec<String> {
    let rank = |module: &str| order.split_whitespace().position(|it| it == module);
    let mut found = Vec::new();
    for source in sources {
        let own = rank(&source.module).unwrap_or_else(|| panic!("{} has no floor", source.module));
        for name in source.imports().into_iter().filter(|name| !name.is_empty()) {
            if rank(name).map_or(!root_names_are_base, |rank| rank > own) {
                found.push(format!("{} imports {name}", source.path.display()));
            }
        }
    }
    found
}

/// A type gets methods on floors above its own, and calling one needs no import.
fn upward_calls(order: &str, sources: &[Source]) -> Vec<String> {
    let rank = |source: &Source| order.split_whitespace().position(|it| it == source.module);
    let mut lowest = BTreeMap::new();
    let mut added = BTreeSet::new();
    for source in sources {
        for (owner, name) in source.functions() {
            let at = lowest.entry(name).or_insert(rank(source));
            *at = rank(source).min(*at);
            let is_from_below = |owner| {
                !source.declares(owner)
                    && sources.iter().any(|it| rank(it) < rank(source) && it.declares(owner))
            };
            added.extend(owner.is_some_and(is_from_below).then_some(name));
        }
    }
    added.retain(|name| !COMMON_NAMES.contains(name));
    let calls = itertools::iproduct!(sources, &added).filter(|(source, name)| {
        rank(source) < lowest[*name]
            && [".", "::"].iter().any(|it| source.code.contains(&format!("{it}{name}(")))
    });
    calls.map(|(source, name)| format!("{} calls {name}", source.path.display())).collect()
}

#[test]
fn nothing_in_the_protocol_uses_what_lies_above_it() {
    let sources = sources_of("protocol");
    assert_eq!(upward_imports(PROTOCOL, &sources, true), [""; 0]);
    assert_eq!(upward_calls(PROTOCOL, &sources), [""; 0]);
    let root = include_str!("../protocol/src/lib.rs");
    assert!(
        root.split("use ")
            .skip(1)
            .all(|path| !path.starts_with("self::") || path.starts_with("self::base::"))
    );
}

#[test]
fn no_actor_module_uses_what_lies_above_it() {
    assert_eq!(upward_imports(ACTORS, &sources_of("actors"), false), [""; 0]);
}

#[test]
fn only_the_lowest_floors_declare_what_is_encoded() {
    for source in sources_of("protocol").iter().chain(&sources_of("actors")) {
        let is_encoded =
            source.code.lines().any(|it| it.starts_with("#[derive") && it.contains("Deserialize"));
        assert!(!is_encoded || ["base", "format"].contains(&&*source.module), "{:?}", source.path);
    }
}

#[test]
fn each_way_of_reaching_upwards_is_noticed() {
    let high = || Source::new("high.rs", "impl Low {\n    pub fn lift(&self) {}\n}");
    for (path, code) in [
        ("low.rs", "use crate::high::Thing;"),
        ("low/mod.rs", "use super::high;"),
        ("low/inner.rs", "use super::super::high;"),
        ("low/inner.rs", "use crate::{Error, low::{a, b},\n high};"),
        ("low/inner.rs", "fn f() { crate::high::g() }"),
    ] {
        let found = upward_imports("low high", &[Source::new(path, code), high()], true);
        assert_eq!(found, [format!("{path} imports high")]);
    }
    let low = Source::new("low.rs", "pub struct Low;\nfn f(it: Low) { it.lift() }");
    assert_eq!(upward_calls("low high", &[low, high()]), ["low.rs calls lift"]);
}
