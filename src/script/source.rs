//! A script's text, however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::cli::failure::Failure;

const MAX_SCRIPT_BYTES: u64 = 64 << 20;

pub const STANDARD_INPUT: &str = "standard input";

pub fn place(script: &Path, line: usize) -> String {
    format!("{}:{line}", script.display())
}

/// Every line of the result ends in a plain `\n`, or in nothing.
pub fn read(script: &Path) -> Result<String, Failure> {
    read_from(File::open(script), script)
}

pub fn read_standard_input() -> Result<String, Failure> {
    read_from(Ok(io::stdin()), STANDARD_INPUT.as_ref())
}

fn read_from(source: io::Result<impl Read>, script: &Path) -> Result<String, Failure> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        Failure::usage(format!("cannot read the script {}: {cause}", script.display()))
    };
    let mut bytes = Vec::new();
    let read = source.and_then(|it| it.take(MAX_SCRIPT_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| unreadable(&error))? as u64 > MAX_SCRIPT_BYTES {
        return Err(unreadable(&format_args!("it is over {MAX_SCRIPT_BYTES} bytes; split it")));
    }
    decode(&bytes).map_err(|line| {
        Failure::usage("this is not UTF-8 or UTF-16 text; save the script as UTF-8")
            .at(place(script, line))
    })
}

/// Fails with the number of the first line that is not text.
pub(super) fn decode(bytes: &[u8]) -> Result<String, usize> {
    // Without a byte-order mark, the first character tells: a script begins with ASCII.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let mut text = String::with_capacity(2 * bytes.len() + 8);
    let (result, _) = encoding
        .new_decoder_without_bom_handling()
        .decode_to_string_without_replacement(&bytes[mark..], &mut text, true);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let flaw = text.find('\0').or((result != DecoderResult::InputEmpty).then_some(text.len()));
    match flaw {
        Some(at) => Err(text[..at].matches('\n').count() + 1),
        // Some Windows tools end a file with Ctrl-Z.
        None => Ok(text.trim_end_matches('\x1a').to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_usual_way_of_saving_reads_the_same() {
        let plain = "store é 1\nverify\n";
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", plain.replace('\n', ending));
                let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).as_deref(), Ok(plain), "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert_eq!(decode(b"verify\r\nstore caf\xe9 1\r\n"), Err(2));
    }
}
