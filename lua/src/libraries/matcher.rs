//! Lua's patterns. Its own matcher can run for years or overflow the stack, and never reads the clock.

use std::ops::Range;

use mlua::{Lua, Result};

use crate::run::{check_time, fail};

const MOST_CAPTURES: usize = 32;
/// Each open choice, such as a `*` or a capture, takes one level.
const DEEPEST: usize = 500;
const STEPS_PER_CHECK: usize = 1 << 16;

#[derive(Clone)]
pub(super) enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

pub(super) struct Matcher<'a> {
    pub lua: &'a Lua,
    pub text: &'a [u8],
    pattern: &'a [u8],
    /// Those of the last match.
    pub captures: Vec<Capture>,
    depth: usize,
    steps: usize,
}

fn is_in_class(byte: u8, class: u8) -> bool {
    let is_in = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b'\t'..=b'\r' | b' '),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    is_in != class.is_ascii_uppercase()
}

/// `item` is a symbol, a class, or a set with its brackets.
fn accepts(item: &[u8], byte: u8) -> bool {
    let (mut set, is_wanted) = match item {
        [b'%', class] => return is_in_class(byte, *class),
        [b'[', b'^', set @ .., _] => (set, false),
        [b'[', set @ .., _] => (set, true),
        _ => return item == b"." || item == [byte],
    };
    loop {
        let is_in;
        (is_in, set) = match set {
            [] => return !is_wanted,
            [b'%', class, rest @ ..] => (is_in_class(byte, *class), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [only, rest @ ..] => (*only == byte, rest),
        };
        if is_in {
            return is_wanted;
        }
    }
}

impl<'a> Matcher<'a> {
    pub fn new(lua: &'a Lua, text: &'a [u8], pattern: &'a [u8]) -> Self {
        let pattern = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        Self { lua, text, pattern, captures: Vec::new(), depth: 0, steps: 0 }
    }

    /// Takes a leading `^` off the pattern, and says whether there was one.
    pub fn take_anchor(&mut self) -> bool {
        self.pattern.strip_prefix(b"^").map(|rest| self.pattern = rest).is_some()
    }

    /// Where a match that starts here ends.
    pub fn match_at(&mut self, at: usize) -> Result<Option<usize>> {
        self.captures.clear();
        self.nested(at, self.pattern)
    }

    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps < STEPS_PER_CHECK {
            return Ok(());
        }
        self.steps = 0;
        check_time(self.lua)
    }

    fn nested(&mut self, at: usize, pattern: &'a [u8]) -> Result<Option<usize>> {
        if self.depth == DEEPEST {
            return fail(self.lua, "pattern too complex");
        }
        self.depth += 1;
        let end = self.advance(at, pattern);
        self.depth -= 1;
        end
    }

    /// Parts the pattern after its first item.
    fn split(&self, pattern: &'a [u8]) -> Result<(&'a [u8], &'a [u8])> {
        let mut end = match pattern {
            [b'%'] => return fail(self.lua, "malformed pattern (ends with '%')"),
            [b'%', ..] => return Ok(pattern.split_at(2)),
            [b'[', b'^', ..] => 2,
            [b'[', ..] => 1,
            _ => return Ok(pattern.split_at(1)),
        };
        // A set's first symbol may be a closing bracket.
        while let Some(&symbol) = pattern.get(end) {
            end += if symbol == b'%' { 2 } else { 1 };
            if pattern.get(end) == Some(&b']') {
                return Ok(pattern.split_at(end + 1));
            }
        }
        fail(self.lua, "malformed pattern (missing ']')")
    }

    fn accepts_at(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.spend(item.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| accepts(item, byte)))
    }

    fn advance(&mut self, mut at: usize, mut pattern: &'a [u8]) -> Result<Option<usize>> {
        loop {
            self.spend(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(at, Capture::Position(at), rest),
                [b'(', rest @ ..] => return self.open(at, Capture::Open(at), rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return fail(self.lua, "unbalanced pattern"),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match self.split(pattern)? {
                    (item, [b'*', rest @ ..]) => {
                        return self.longest(at, item, 0..usize::MAX, rest);
                    }
                    (item, [b'+', rest @ ..]) => {
                        return self.longest(at, item, 1..usize::MAX, rest);
                    }
                    (item, [b'?', rest @ ..]) => return self.longest(at, item, 0..1, rest),
                    (item, [b'-', rest @ ..]) => return self.shortest(at, item, rest),
                    (item, rest) => (self.accepts_at(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    /// The range's end is the most repeats, and is itself allowed.
    fn longest(
        &mut self,
        at: usize,
        item: &[u8],
        repeats: Range<usize>,
        rest: &'a [u8],
    ) -> Result<Option<usize>> {
        let mut count = 0;
        while count < repeats.end && self.accepts_at(item, at + count)? {
            count += 1;
        }
        for count in (repeats.start..=count).rev() {
            if let Some(end) = self.nested(at + count, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, item: &[u8], rest: &'a [u8]) -> Result<Option<usize>> {
        loop {
            let end = self.nested(at, rest)?;
            if end.is_some() || !self.accepts_at(item, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, at: usize, capture: Capture, rest: &'a [u8]) -> Result<Option<usize>> {
        if self.captures.len() == MOST_CAPTURES {
            return fail(self.lua, "too many captures");
        }
        self.captures.push(capture);
        let end = self.nested(at, rest)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &'a [u8]) -> Result<Option<usize>> {
        let open = self.captures.iter().enumerate().rev().find_map(|(place, it)| match it {
            Capture::Open(start) => Some((place, *start)),
            _ => None,
        });
        let Some((place, start)) = open else { return fail(self.lua, "invalid pattern capture") };
        self.captures[place] = Capture::Text(start..at);
        let end = self.nested(at, rest)?;
        if end.is_none() {
            self.captures[place] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let Some(rest) = self.text[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1;
        let last = rest.iter().position(|&byte| {
            depth += if byte == close { -1 } else { i32::from(byte == open) };
            depth == 0
        });
        self.spend(last.unwrap_or(rest.len()))?;
        Ok(last.map(|last| at + last + 2))
    }

    fn frontier(&mut self, at: usize, pattern: &'a [u8]) -> Result<(Option<usize>, &'a [u8])> {
        if !pattern.starts_with(b"[") {
            return fail(self.lua, "missing '[' after '%f' in pattern");
        }
        let (set, rest) = self.split(pattern)?;
        self.spend(set.len())?;
        let is_in = |place: usize| accepts(set, *self.text.get(place).unwrap_or(&0));
        Ok(((!is_in(at.wrapping_sub(1)) && is_in(at)).then_some(at), rest))
    }

    fn repeated(&mut self, at: usize, digit: u8) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))).cloned() {
            Some(Capture::Text(range)) => {
                self.spend(range.len())?;
                let end = at + range.len();
                Ok(self.text[at..].starts_with(&self.text[range]).then_some(end))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => fail(self.lua, "invalid capture index"),
        }
    }
}
