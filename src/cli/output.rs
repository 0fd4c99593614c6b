//! Where a verb's answer goes, as text or as JSON.

use std::fmt::Write as _;
use std::io::{self, ErrorKind, IsTerminal, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use super::failure::Failure;

pub const NO_VALUE: &str = "no_value";

pub enum Output {
    Text {
        is_terminal: bool,
    },
    Json,
    /// For a script, which compares it and shows it in its own way.
    Kept(Vec<Answer>),
}

pub struct Answer {
    pub text: Vec<u8>,
    /// Whether the text is a user's bytes, whose line breaks are not layout.
    pub is_data: bool,
    pub json: Value,
}

impl Answer {
    /// The text, safe for a terminal.
    pub fn shown(&self) -> String {
        if self.is_data {
            return escaped(&self.text);
        }
        self.text.split(|&byte| byte == b'\n').map(escaped).collect::<Vec<_>>().join("\n")
    }
}

impl Output {
    pub fn printed(json: bool) -> Self {
        if json { Self::Json } else { Self::Text { is_terminal: io::stdout().is_terminal() } }
    }

    /// Answers with a key or a value.
    pub fn data(&mut self, bytes: Option<&[u8]>, json: impl Into<Value>) -> Result<(), Failure> {
        let text = bytes.unwrap_or(NO_VALUE.as_bytes()).to_vec();
        self.put(Answer { text, is_data: true, json: json.into() })
    }

    /// Answers in our own words.
    pub fn text(&mut self, text: impl ToString, json: Value) -> Result<(), Failure> {
        self.put(Answer { text: text.to_string().into_bytes(), is_data: false, json })
    }

    pub fn put(&mut self, answer: Answer) -> Result<(), Failure> {
        match self {
            Self::Text { is_terminal: true } => print_line(answer.shown()),
            Self::Text { is_terminal: false } => print_line(answer.text),
            Self::Json => print_line(json_line(&answer.json)),
            Self::Kept(answers) => {
                answers.push(answer);
                Ok(())
            }
        }
    }
}

pub fn print_line(line: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    written(stdout.write_all(line.as_ref()).and_then(|()| stdout.write_all(b"\n")))
}

/// A reader that has gone away, as `head` does, is no failure.
pub fn written(result: io::Result<()>) -> Result<(), Failure> {
    match result {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Failure::failed(format!(
            "the command was carried out, but its output cannot be written: {error}"
        ))),
        _ => Ok(()),
    }
}

/// An object with the bytes under `name`, or under `name_base64` if they are not UTF-8.
pub fn json_bytes(name: &str, bytes: Option<&[u8]>) -> Map<String, Value> {
    let field = match bytes.map(|bytes| str::from_utf8(bytes).map_err(|_| bytes)).transpose() {
        Ok(text) => (name.to_owned(), text.into()),
        Err(bytes) => (format!("{name}_base64"), BASE64_STANDARD.encode(bytes).into()),
    };
    Map::from_iter([field])
}

/// JSON itself escapes only the control characters below the space.
pub fn json_line(json: &Value) -> String {
    let mut line = String::new();
    for character in json.to_string().chars() {
        if steers_terminal(character) {
            let _ = write!(line, "\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    line
}

/// The bytes on one line, with nothing that a terminal would obey.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match u8::try_from(character) {
                _ if !steers_terminal(character) => text.push(character),
                Ok(byte) if byte.is_ascii() => text.extend(byte.escape_ascii().map(char::from)),
                _ => text.extend(character.escape_unicode()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// The start of the bytes, in quotes, for an error message.
pub fn quoted(bytes: &[u8]) -> String {
    const SHOWN_BYTES: usize = 200;
    match bytes.split_at_checked(SHOWN_BYTES) {
        Some((start, [_, ..])) => format!("\"{}...\" ({} bytes)", escaped(start), bytes.len()),
        _ => format!("\"{}\"", escaped(bytes)),
    }
}

/// Control characters, and the marks that reverse the direction of text.
fn steers_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `1 node`, `2 nodes`.
pub fn counted(count: usize, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{count} {noun}es"),
        _ => format!("{count} {noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_steers_a_terminal_is_shown() {
        let bytes = ["é\x1b[2J\n\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(escaped(&bytes), r"é\x1b[2J\n\u{9b}\u{202e}\xff");
        assert_eq!(json_line(&"é\x1b\u{9b}".into()), r#""é\u001b\u009b""#);
    }
}
