//! Any bytes as a script: checked, and never run.

use super::{plan, source};
use crate::cli::options::Options;

/// Panics on a fault. A script may read standard input, so that must be empty.
pub fn run(bytes: &[u8]) {
    if let Ok(text) = source::decode(bytes) {
        let _ = plan::check("fuzz.ring".as_ref(), &text, &Options::default());
    }
}

#[test]
fn a_script_breaks_nothing_wherever_it_is_cut() {
    let script =
        "\u{feff}start a\r\nstore \"é #\" 'b' => no_value # c\nsleep 1s\nkill a".as_bytes();
    (0..=script.len()).for_each(|end| run(&script[..end]));
}
