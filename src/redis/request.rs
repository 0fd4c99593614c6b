//! Splits a client's bytes into commands. It knows no socket, and allocates only for what has come.

use bytes::{Buf, Bytes, BytesMut};
use ringkv_protocol::base::limits::{
    MAX_REQUEST_BYTES, MAX_VALUE_BYTES, REDIS_MAX_ARGUMENTS, REDIS_MAX_LINE_BYTES,
};
use ringkv_protocol::keyspace::parse_integer;

use super::inline;
use super::reply::Reply;

/// It remembers how far it got, so that a request that comes in drips is still read only once.
#[derive(Default)]
pub(super) struct Parser {
    /// How much of the unfinished request has been taken from the input.
    received: usize,
    /// How far the search for the end of the current line has got.
    searched: usize,
    /// How many arguments the request declared, or 0 between requests.
    declared: usize,
    /// The size of the argument that the input starts with, once that has been declared.
    size: Option<usize>,
}

fn malformed(cause: impl std::fmt::Display) -> Reply {
    Reply::error(format!("ERR Protocol error: {cause}"))
}

impl Parser {
    pub fn received(&self) -> usize {
        self.received
    }

    /// How much input the next argument needs, if that is known.
    pub fn awaited(&self) -> Option<usize> {
        self.size.map(|size| size + 2)
    }

    /// Moves arguments to `arguments` as they come, and says whether those are a whole command.
    /// The caller then empties it. After an error the input makes no more sense.
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        arguments: &mut Vec<Bytes>,
    ) -> Result<bool, Reply> {
        while self.declared == 0 {
            let Some(&first) = input.first() else { return Ok(false) };
            let what = if first == b'*' { "mbulk count string" } else { "inline request" };
            let Some(line) = self.line(input, what)? else { return Ok(false) };
            let end = line.len() + 1;
            if first == b'*' {
                let count = length(line).filter(|&count| count <= REDIS_MAX_ARGUMENTS as i64);
                let count = count.ok_or_else(|| malformed("invalid multibulk length"))?;
                self.declared = usize::try_from(count).unwrap_or(0);
            } else {
                if is_http(line) {
                    return Err(malformed("this is a Redis port, and not one for HTTP"));
                }
                let words = inline::split(line);
                *arguments = words.ok_or_else(|| malformed("unbalanced quotes in request"))?;
            }
            input.advance(end);
            if !arguments.is_empty() {
                return Ok(true);
            }
        }
        while arguments.len() < self.declared {
            if self.size.is_none() {
                self.size = self.declared_size(input)?;
            }
            let Some(size) = self.size else { return Ok(false) };
            match input.get(size..size + 2) {
                None => return Ok(false),
                Some(b"\r\n") => arguments.push(input.split_to(size).freeze()),
                Some(_) => {
                    return Err(malformed("an argument is not as long as it was declared to be"));
                }
            }
            input.advance(2);
            (self.received, self.size) = (self.received + size + 2, None);
        }
        (self.received, self.declared) = (0, 0);
        Ok(true)
    }

    /// Takes the line before an argument.
    fn declared_size(&mut self, input: &mut BytesMut) -> Result<Option<usize>, Reply> {
        let Some(line) = self.line(input, "bulk count string")? else { return Ok(None) };
        let kind = char::from(input[0]);
        if kind != '$' {
            return Err(malformed(format_args!("expected '$', got '{kind}'")));
        }
        let size = length(line).and_then(|size| usize::try_from(size).ok());
        let size = size.ok_or_else(|| malformed("invalid bulk length"))?;
        if size > MAX_VALUE_BYTES {
            return Err(malformed(format_args!(
                "invalid bulk length: the limit is {MAX_VALUE_BYTES} bytes; split the value"
            )));
        }
        let end = line.len() + 1;
        self.received += end;
        if self.received + size > MAX_REQUEST_BYTES {
            return Err(malformed(format_args!(
                "too big request: the limit is {MAX_REQUEST_BYTES} bytes; split the command"
            )));
        }
        input.advance(end);
        Ok(Some(size))
    }

    /// The bytes up to the next line feed.
    fn line<'a>(&mut self, rest: &'a [u8], what: &str) -> Result<Option<&'a [u8]>, Reply> {
        let within = &rest[..rest.len().min(REDIS_MAX_LINE_BYTES + 1)];
        let from = std::mem::take(&mut self.searched);
        match within[from..].iter().position(|&byte| byte == b'\n') {
            Some(found) => Ok(Some(&rest[..from + found])),
            None if rest.len() > REDIS_MAX_LINE_BYTES => {
                Err(malformed(format_args!("too big {what}")))
            }
            None => {
                self.searched = within.len();
                Ok(None)
            }
        }
    }
}

/// A web page can make a browser send lines to this port. None of them may run.
fn is_http(line: &[u8]) -> bool {
    let words: Vec<_> = line.trim_ascii_end().splitn(4, |&byte| byte == b' ').collect();
    matches!(words[..], [_, _, version] if version.starts_with(b"HTTP/"))
}

/// The number in a line such as `$5\r`.
fn length(line: &[u8]) -> Option<i64> {
    parse_integer(line.get(1..)?.strip_suffix(b"\r")?)
}

/// The commands in a stream that comes this many bytes at a time, and the error that ended it.
#[cfg(any(test, fuzzing))]
pub(super) fn parse_in_drips(stream: &[u8], drip: usize) -> (Vec<Vec<Bytes>>, Option<Reply>) {
    let (mut parser, mut input, mut commands) = (Parser::default(), BytesMut::new(), vec![]);
    let mut arguments = Vec::new();
    for part in stream.chunks(drip) {
        input.extend_from_slice(part);
        loop {
            match parser.next(&mut input, &mut arguments) {
                Ok(true) => commands.push(std::mem::take(&mut arguments)),
                Ok(false) => break,
                Err(error) => return (commands, Some(error)),
            }
        }
    }
    (commands, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: &[u8] =
        b"*2\r\n$3\r\nGET\r\n$2\r\n\r\n\r\n*0\r\n\r\n*-1\r\nSET 'a b' \"\"\n*1\r\n$0\r\n\r\n";

    #[test]
    fn commands_are_found_however_the_stream_is_cut() {
        for drip in 1..=STREAM.len() {
            let (commands, error) = parse_in_drips(STREAM, drip);
            assert_eq!(commands, [&["GET", "\r\n"][..], &["SET", "a b", ""], &[""]]);
            assert_eq!(error, None);
        }
    }

    #[test]
    fn a_damaged_stream_reads_the_same_however_it_is_cut() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut stream = STREAM.to_vec();
            for _ in 0..rng.usize(1..4) {
                stream[rng.usize(..STREAM.len())] = rng.choice(*b"*$-019\r\n\"'\\ \xff").unwrap();
            }
            assert_eq!(
                parse_in_drips(&stream, rng.usize(1..9)),
                parse_in_drips(&stream, stream.len())
            );
        }
    }
}
