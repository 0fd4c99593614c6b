//! The setting `notify-keyspace-events`, and the messages that it makes of a change.

use ringkv_protocol::format::Became;

/// In the order in which Redis shows them. The letter A stands for the first ten.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: u16 = (1 << 10) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::redis) struct Flags(u16);

impl Flags {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| match letter {
            b'A' => Some(ALL),
            letter => LETTERS.iter().position(|it| it == letter).map(|place| 1 << place),
        };
        text.iter().try_fold(0, |all, letter| Some(all | bits(letter)?)).map(Self)
    }

    pub fn text(self) -> String {
        let has_all = self.0 & ALL == ALL;
        let letters = LETTERS[if has_all { 10 } else { 0 }..].iter().filter(|&&it| self.has(it));
        has_all.then_some('A').into_iter().chain(letters.map(|&it| char::from(it))).collect()
    }

    pub fn has(self, letter: u8) -> bool {
        LETTERS.iter().position(|&it| it == letter).is_some_and(|place| self.0 & 1 << place != 0)
    }

    pub fn sends_any(self) -> bool {
        (self.has(b'K') || self.has(b'E')) && b"g$lshzxtn".iter().any(|&class| self.has(class))
    }

    /// The names of the events that are switched on, in the order in which Redis sends them.
    pub fn events<'a>(
        self,
        became: &Became,
        was_missing: bool,
        cause: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> {
        let is_on_collection = !b"g$".contains(&class_of(cause));
        let (own, last): (&[u8], &[u8]) = match became {
            Became::Expired => (b"", b"expired"),
            Became::Deleted if cause.is_empty() => (b"", b""),
            Became::Deleted if cause == b"rename_to" => (b"", b"rename_from"),
            Became::Deleted if is_on_collection => (cause, b"del"),
            Became::Deleted => (b"", b"del"),
            Became::Collection(_) | Became::String(..) => (cause, b""),
        };
        let first: &[u8] = if was_missing { b"new" } else { b"" };
        let names = [first].into_iter().chain(own.split(|&byte| byte == b' ')).chain([last]);
        names.filter(move |name| !name.is_empty() && self.has(class_of(name)))
    }
}

fn class_of(event: &[u8]) -> u8 {
    match event {
        b"new" => b'n',
        b"expired" => b'x',
        b"set" | b"set expire" | b"setrange" | b"append" | b"incrby" | b"incrbyfloat" => b'$',
        b"rpush" | b"rpop" | [b'l', ..] => b'l',
        [class @ (b'h' | b's' | b'z'), ..] => *class,
        [b'x', ..] => b't',
        _ => b'g',
    }
}
