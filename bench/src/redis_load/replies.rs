//! Parsing replies where they lie in the read buffer.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    Status(&'a [u8]),
    Integer(usize),
    Bulk(&'a [u8]),
    /// The head of one, whose parts follow as replies.
    Array(usize),
    /// An error, a nil, or anything else that no load expects.
    Other,
}

/// The first reply and its length, or nothing if it is not whole yet.
pub fn parse(bytes: &[u8]) -> Option<(Reply<'_>, usize)> {
    let line = bytes.iter().position(|&byte| byte == b'\n')? + 1;
    let reply = match &bytes[..line] {
        [b'+', text @ .., b'\r', b'\n'] => Reply::Status(text),
        [b':', digits @ .., b'\r', b'\n'] => number(digits).map_or(Reply::Other, Reply::Integer),
        [b'*', digits @ .., b'\r', b'\n'] => number(digits).map_or(Reply::Other, Reply::Array),
        [b'$', digits @ .., b'\r', b'\n'] if let Some(length) = number(digits) => {
            let bulk = bytes[line..].get(..length + 2)?;
            let reply = bulk.strip_suffix(b"\r\n").map_or(Reply::Other, Reply::Bulk);
            return Some((reply, line + bulk.len()));
        }
        _ => Reply::Other,
    };
    Some((reply, line))
}

/// Nine digits cannot overflow.
fn number(digits: &[u8]) -> Option<usize> {
    let is_number = (1..=9).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_parsed_once_it_is_whole_and_no_further() {
        let cases: [(&[u8], _); 8] = [
            (b"+OK\r\n", Reply::Status(b"OK")),
            (b":12\r\n", Reply::Integer(12)),
            (b"$4\r\na\r\nb\r\n", Reply::Bulk(b"a\r\nb")),
            (b"$0\r\n\r\n", Reply::Bulk(b"")),
            (b"$-1\r\n", Reply::Other),
            (b"-MOVED 1 127.0.0.1:7000\r\n", Reply::Other),
            (b"$1\r\nabc", Reply::Other),
            (b"$99999999999999999999\r\n", Reply::Other),
        ];
        for (bytes, reply) in cases {
            assert!((0..bytes.len()).all(|cut| parse(&bytes[..cut]).is_none()), "{reply:?}");
            assert_eq!(parse(&[bytes, b"+OK\r\n"].concat()), Some((reply, bytes.len())));
        }
    }
}
