//! Samples of what the second version adds.

use super::{Sample, first};
use crate::format::greeting::Nonce;
use crate::format::*;

pub fn samples() -> Vec<Sample> {
    let (version, rules) = (Version::SECOND, Rules::of(Version::SECOND).unwrap());
    let program = || Program { release: "0.2.0".into(), version };
    let nonce = Nonce::new(version, [4; 16]);
    assert_eq!(nonce.version(), version);
    let mut samples = samples![
        version,
        rules,
        program(),
        Versioned { version, number: 200 },
        RingMap { version, ..first::map() },
        RingMap { joins_from: ABRIDGED, ..first::map() },
        Edit { epoch: Versioned { version, number: 200 }, ..first::edit() },
        Keyspace { rules, ..first::keyspace() },
        Command::SwitchRules(version),
        Admin::JoinAs(first::applicant().into(), 200, version),
        Message::Knows(version),
        Message::ProgramReport { call: 200, report: first::report(), program: program().into() },
    ];
    samples.push(Sample::raw("opening", nonce.to_opening()));
    samples
}
