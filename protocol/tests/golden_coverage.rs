//! Everything that the source makes serializable has golden bytes.

use std::fs;
use std::path::Path;

use itertools::Itertools;

/// The serializable structs of a source file, and the variants of its serializable enums.
fn encoded_names(source: &str) -> Vec<String> {
    let word = |text: &str| text.split(|c: char| !c.is_alphanumeric()).next().unwrap().to_owned();
    let (mut names, mut is_derived, mut inside) = (Vec::new(), false, None);
    for line in source.lines() {
        if line.starts_with("#[derive(") {
            is_derived = line.contains("Serialize");
        } else if let Some(name) = line.strip_prefix("impl Serialize for ") {
            names.push(word(name));
        } else if line.starts_with("pub") && std::mem::take(&mut is_derived) {
            let (kind, name) = line.split(' ').skip(1).next_tuple().unwrap();
            inside = (kind == "enum").then(|| word(name));
            names.extend((kind == "struct").then(|| word(name)));
        } else if line == "}" {
            inside = None;
        } else if let Some((name, variant)) = inside.as_ref().zip(line.strip_prefix("    "))
            && variant.starts_with(char::is_uppercase)
        {
            names.push(format!("{name}::{}", word(variant)));
        }
    }
    names
}

#[test]
fn every_type_and_variant_has_a_sample() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files =
        ["base", "format"].into_iter().flat_map(|it| fs::read_dir(source.join(it)).unwrap());
    let texts = files.filter_map(|file| fs::read_to_string(file.unwrap().path()).ok());
    let mut names = texts.flat_map(|text| encoded_names(&text)).collect_vec();
    assert!(
        ["Op::Clear", "Error::Stopped", "RingMap"].iter().all(|it| names.contains(&(*it).into()))
    );

    // The golden tests hold these files equal to their samples.
    let golden = [
        include_str!("../src/format/golden/first.txt"),
        include_str!("../src/format/golden/second.txt"),
    ];
    let lines = golden.into_iter().flat_map(str::lines);
    let sampled = lines.filter_map(|line| line.split(' ').next()).collect_vec();
    names.retain(|name| !sampled.contains(&name.as_str()));
    assert_eq!(names, [""; 0], "these have no sample");
}
