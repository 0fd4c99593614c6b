//! A script's text, with its hash and the flags of its first line.

use bytes::Bytes;

/// Those that only lift restrictions which ringkv does not have.
const IDLE_FLAGS: [&str; 4] = ["allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];
/// The most of a first line that an error quotes.
const QUOTED_BYTES: usize = 1024;

pub struct Script {
    body: Bytes,
    sha: String,
    /// Where its code starts.
    start: usize,
    is_read_only: bool,
}

pub fn sha_of(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

impl Script {
    /// The error is the text of a reply.
    pub fn new(body: Bytes) -> Result<Self, String> {
        let (mut start, mut is_read_only) = (0, false);
        if body.starts_with(b"#!") {
            // The line's end is left to the code, whose lines then keep their numbers.
            start = memchr::memchr(b'\n', &body).ok_or("ERR Invalid script shebang")?;
            is_read_only = forbids_writes(&String::from_utf8_lossy(&body[..start]))?;
        }
        Ok(Self { sha: sha_of(&body), body, start, is_read_only })
    }

    pub fn sha(&self) -> &str {
        &self.sha
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    pub(crate) fn code(&self) -> &[u8] {
        &self.body[self.start..]
    }
}

fn forbids_writes(line: &str) -> Result<bool, String> {
    let refuse = |what: &str, word: &str| {
        Err(format!("ERR {what}: {}", &word[..word.floor_char_boundary(QUOTED_BYTES)]))
    };
    let (mut words, mut forbids) = (line.split_ascii_whitespace(), false);
    if let Some(engine) = words.next().filter(|engine| *engine != "#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    for option in words {
        let Some(flags) = option.strip_prefix("flags=") else {
            return refuse("Unknown lua shebang option", option);
        };
        for flag in flags.split(',').filter(|_| !flags.is_empty()) {
            if flag == "no-writes" {
                forbids = true;
            } else if !IDLE_FLAGS.contains(&flag) {
                return refuse("Unexpected flag in script shebang", flag);
            }
        }
    }
    Ok(forbids)
}
