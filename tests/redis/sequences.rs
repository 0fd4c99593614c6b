//! Random command sequences whose replies depend neither on timing nor on a documented difference.

use fastrand::Rng;

pub type Command = Vec<Vec<u8>>;

/// These share a storage process.
const TAGGED: &[&str] = &["{t}a", "{t}b", "{t}c", "{t}\0\r\n"];
const SCATTERED: &[&str] = &["", "a", "ab", "b-", "[x]", "*", "\\", "é"];
const INTEGERS: &str = "0 1 -1 2 3 5 -2 -5 10 -100 41 9223372036854775807 -9223372036854775808 \
    9223372036854775806 9223372036854775808 2147483648 -0 +1 01 1.0 x";
const FLOATS: &str = "0.1 0.2 -0.3 10.5 5.0e3 1e-17 5e-18 -1e-20 1E+2 .5 5. . 1e 1e+ e1 inf -Infinity \
    nan 1e308 1e4932 1.2e4932 1e5000 1e-4940 1e-5000 0e99999999999999999999 0x1p4 0x.8 0x 1_0 --1 \
    1e1_0 18446744073709551617 18446744073709551619 0.000003814697265625";
const BAD_TIMES: &str = "0 -1 -9223372036854775808 9223372036854774000 9223372036854775808 x 1.5";
const PATTERN_PARTS: &str = r"* * ? a b [ab] [^a] [a-c] [c-a] [ ] \ \* - ^ {t} x [\]] [] [^";

const ONE_KEY: &[&str] = &[
    "GET k",
    "GET k",
    "SET k v",
    "SET k v",
    "SET k v set",
    "SET k v set set",
    "SET k i set set set",
    "SETNX k v",
    "SETEX k seconds v",
    "PSETEX k millis v",
    "GETSET k v",
    "GETDEL k",
    "GETEX k",
    "GETEX k getex",
    "GETEX k getex getex",
    "APPEND k v",
    "STRLEN k",
    "GETRANGE k i i",
    "SUBSTR k i i",
    "SETRANGE k i v",
    "INCR k",
    "DECR k",
    "INCRBY k i",
    "DECRBY k i",
    "INCRBYFLOAT k f",
    "INCRBYFLOAT k f",
    "SET k f",
    "TYPE k",
    "PERSIST k",
    "DEL k",
    "EXISTS k",
    "EXPIRE k seconds",
    "EXPIRE k seconds rule",
    "PEXPIRE k millis rule rule",
    "EXPIREAT k at rule",
    "PEXPIREAT k at-millis",
    "PEXPIREAT k at-millis rule rule",
];
const MANY_KEYS: &[&str] = &[
    "MGET k k k",
    "DEL k k",
    "UNLINK k k k",
    "EXISTS k k k",
    "TOUCH k k",
    "MSET k v k v",
    "MSET k v k",
    "MSETNX k v k v",
    "RENAME k k",
    "RENAMENX k k",
    "COPY k k",
    "COPY k k REPLACE",
    "COPY k k DB i",
    "COPY k k DB",
    "PING",
    "PING v",
    "ECHO v",
    "SELECT i",
    "UNWATCH",
    "NOSUCH i f",
];
const OUTSIDE_MULTI: &[&str] = &[
    "TTL k",
    "PTTL k",
    "EXPIRETIME k",
    "PEXPIRETIME k",
    "KEYS pattern",
    "KEYS pattern",
    "CLIENT GETNAME",
    "CLIENT SETNAME v",
    "CLIENT NOSUCH",
    "CLIENT",
    "CONFIG GET",
    "EXEC",
    "DISCARD",
    "HELLO i x",
    "AUTH v",
    "AUTH default v",
    "SCAN x",
    "SCAN 0 COUNT 0",
    "SCAN 0 MATCH",
    "FLUSHALL x",
    "CLUSTER SLOTS",
    "COMMAND GETKEYS MSET k v k v",
    "COMMAND GETKEYS RENAME k k",
    "COMMAND GETKEYS PING x",
    "COMMAND GETKEYS GET k k",
    "CONFIG GET databases",
];

pub struct Sequences {
    rng: Rng,
    commands: Vec<Command>,
    /// Most sequences have keys all over the ring, and some keep to one process.
    is_tagged: bool,
    watching: bool,
    in_multi: bool,
}

impl Sequences {
    pub fn make(seed: u64) -> Vec<Command> {
        let rng = Rng::with_seed(seed);
        let mut it = Self {
            rng,
            commands: Vec::new(),
            is_tagged: seed.is_multiple_of(5),
            watching: false,
            in_multi: false,
        };
        it.add("RESET");
        it.add_one_of(&["HELLO 2", "HELLO 3"]);
        if it.rng.u8(..20) == 0 {
            it.add_one_of(&["FLUSHALL", "FLUSHDB ASYNC", "FLUSHALL SYNC"]);
        }
        it.watching = it.rng.u8(..4) == 0;
        if it.watching {
            it.add_one_of(&["WATCH k", "WATCH k k"]);
        }
        it.add_some(if it.watching { 5 } else { 20 });
        if it.watching || it.rng.u8(..4) == 0 {
            it.add("MULTI");
            it.in_multi = true;
            it.add_some(6);
            it.add_one_of(&["EXEC", "EXEC", "EXEC", "EXEC", "EXEC", "DISCARD", "EXEC x"]);
        }
        // Redis counts an expired key until something has looked at it.
        let all = TAGGED.iter().chain(SCATTERED).map(|key| key.as_bytes().to_vec());
        it.commands.push([b"MGET".to_vec()].into_iter().chain(all).collect());
        it.add("DBSIZE");
        it.commands
    }

    fn add_some(&mut self, most: usize) {
        for _ in 0..self.rng.usize(..most) {
            match self.rng.u8(..20) {
                0..3 if !self.in_multi => self.add_one_of(OUTSIDE_MULTI),
                0 => self.add_one_of(&["MULTI", "WATCH k"]),
                3..9 => self.add_one_of(MANY_KEYS),
                _ => self.add_one_of(ONE_KEY),
            }
            let last = self.commands.last_mut().unwrap();
            let works_bare = [&b"HELLO"[..], b"FLUSHALL", b"COMMAND"].contains(&&last[0][..]);
            if self.rng.u8(..40) == 0 && !works_bare {
                last.truncate(1);
            }
            if self.rng.bool() {
                last.iter_mut().take(1).for_each(|name| name.make_ascii_lowercase());
            }
        }
    }

    fn add_one_of(&mut self, templates: &[&str]) {
        let template = self.rng.choice(templates).unwrap();
        self.add(template);
    }

    fn add(&mut self, template: &str) {
        let command = self.expand(template);
        self.commands.push(command);
    }

    fn expand(&mut self, template: &str) -> Command {
        let mut command = Vec::new();
        for word in template.split(' ') {
            let options = match word {
                "set" => {
                    "NX,XX,GET,get,KEEPTTL,EX seconds,PX millis,EXAT at,PXAT at-millis,PERSIST"
                }
                "getex" => "PERSIST,EX seconds,PX millis,EXAT at,PXAT at-millis,KEEPTTL,NX",
                "rule" => "NX,XX,GT,LT,gt,lt,ZZ",
                _ => {
                    command.push(self.word(word));
                    continue;
                }
            };
            let option = self.rng.choice(options.split(',').collect::<Vec<_>>()).unwrap();
            command.extend(self.expand(option));
        }
        command
    }

    fn pick(&mut self, words: &'static str) -> String {
        self.rng.choice(words.split_whitespace().collect::<Vec<_>>()).unwrap().into()
    }

    fn word(&mut self, word: &str) -> Vec<u8> {
        let roll = self.rng.u8(..10);
        let text = match word {
            "k" if !self.is_tagged => self.rng.choice(SCATTERED).unwrap().to_string(),
            "k" => self.rng.choice(TAGGED).unwrap().to_string(),
            "v" if roll < 3 => return (0..self.rng.usize(..9)).map(|_| self.rng.u8(1..)).collect(),
            "v" if roll < 5 => self.rng.choice(["", " 1", "1 ", "a\r\nb"]).unwrap().into(),
            "v" | "i" => self.pick(INTEGERS),
            "f" if roll < 4 => self.pick(FLOATS),
            "f" => {
                let (whole, fraction) = (self.rng.u32(..8), self.rng.u32(1..19));
                let whole = self.rng.i64(-(10i64.pow(whole))..10i64.pow(whole));
                format!("{whole}.{}", self.rng.u64(..10u64.pow(fraction)))
            }
            "pattern" => {
                let parts = (0..self.rng.usize(1..5)).map(|_| self.pick(PATTERN_PARTS));
                let pattern: String = parts.collect();
                if pattern.bytes().all(|byte| byte == b'*') { "*".into() } else { pattern }
            }
            "seconds" | "millis" | "at" | "at-millis" if roll == 0 => self.pick(BAD_TIMES),
            "at" | "at-millis" if roll == 1 && !self.watching => "1000".into(),
            // Lifetimes are long and far apart, so that no comparison hangs on the clock.
            "seconds" => (self.rng.u64(1..1 << 24) * 100).to_string(),
            "millis" => (self.rng.u64(1..1 << 24) * 100_000).to_string(),
            "at" => (9_000_000_000 + self.rng.u64(..3)).to_string(),
            "at-millis" => (9_000_000_000_000 + 250 * self.rng.u64(..9)).to_string(),
            literal => literal.into(),
        };
        text.into_bytes()
    }
}
