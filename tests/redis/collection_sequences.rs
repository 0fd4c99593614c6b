//! Random commands on collections, scripts and messages, whose replies do not depend on chance.

use fastrand::Rng;
use itertools::Itertools;

use crate::sequences::Command;

/// Two keys for each type, which commands sometimes mix up.
const FAMILIES: [(&str, &[&str]); 5] =
    [("h", HASHES), ("l", LISTS), ("s", SETS), ("z", SORTED_SETS), ("x", STREAMS)];
const INTEGERS: &str =
    "0 0 1 1 1 -1 -1 2 2 3 5 -2 -3 -5 10 -100 9223372036854775807 -9223372036854775807 x 1.0 01";
const SCORES: &str = "0 1 1 2 2 3 -1 -2.5 0.1 1e17 1e-5 123456789.125 inf -inf +inf 1e308 0x10 nan 1e400 1e-400 x .5";
const BOUNDS: &str = "-inf -inf +inf +inf 0 1 2 3 (0 (1 (2 (3 -1 (-inf (+inf 0.1 ( 1e400 x nan";
const NAME_BOUNDS: &str = "- - + + [a [b [c (a (b (c [ ( [m1 (m3 [z x -x";
const IDS: &str =
    "1 2-1 3-0 3-1 4 5-5 7-1 9 12 40 0 0-1 x 1-x - + 18446744073709551615-18446744073709551615";
const ID_BOUNDS: &str =
    "- - - + + + 0 1 3 3-1 5 (3 (3-0 (5-5 20 x (- (18446744073709551615-18446744073709551615 (0-0";

const HASHES: &[&str] = &[
    "HSET K m v",
    "HSET K m v m v",
    "HSET K m v m",
    "HSET K m n",
    "HMSET K m v m n",
    "HSETNX K m v",
    "HGET K m",
    "HMGET K m m m",
    "HDEL K m m",
    "HLEN K",
    "HEXISTS K m",
    "HSTRLEN K m",
    "HINCRBY K m n",
    "HINCRBYFLOAT K m f",
    "HGETALL K",
    "HKEYS K",
    "HVALS K",
    "HRANDFIELD K 1000",
    "HRANDFIELD K 0",
    "HRANDFIELD K 1000 WITHVALUES",
    "HRANDFIELD K 1 x",
    "HRANDFIELD none",
    "HRANDFIELD none -3",
    "HRANDFIELD K -9223372036854775808",
    "HRANDFIELD K -9223372036854775807 WITHVALUES",
    "HSCAN K 0 COUNT 1000",
    "HSCAN K 0 MATCH m* COUNT 1000",
    "HSCAN K x",
    "HSCAN K 0 COUNT 0",
    "HSCAN K 0 TYPE hash",
];
const LISTS: &[&str] = &[
    "LPUSH K m m",
    "RPUSH K m m m",
    "RPUSH K m v",
    "LPUSHX K m",
    "RPUSHX K m m",
    "LPOP K",
    "RPOP K",
    "LPOP K n",
    "RPOP K n",
    "LPOP K 1 1",
    "LLEN K",
    "LINDEX K n",
    "LRANGE K n n",
    "LRANGE K 0 -1",
    "LSET K n m",
    "LINSERT K BEFORE|AFTER|AFTER|x m m",
    "LREM K n m",
    "LTRIM K n n",
    "LTRIM K 1 -2",
    "LPOS K m",
    "LPOS K m RANK n",
    "LPOS K m COUNT n RANK n",
    "LPOS K m MAXLEN n COUNT 0",
    "LPOS K m RANK",
    "LMOVE K K LEFT|RIGHT|x LEFT|RIGHT",
    "RPOPLPUSH K K",
    "LMPOP 1 K LEFT|RIGHT",
    "LMPOP 2 K K LEFT|RIGHT COUNT n",
    "LMPOP n K K LEFT",
    "LMPOP 1 K LEFT COUNT 1 COUNT 1",
    "BLPOP K t",
    "BRPOP K K t",
    "BLMOVE K K LEFT|RIGHT LEFT|RIGHT t",
    "BRPOPLPUSH K K t",
    "BLMPOP t 2 K K LEFT|RIGHT COUNT 2",
    "BLMPOP t 1 K LEFT|x",
];
const SETS: &[&str] = &[
    "SADD K m m m",
    "SADD K m n",
    "SREM K m m",
    "SISMEMBER K m",
    "SMISMEMBER K m m",
    "SCARD K",
    "SMEMBERS K",
    "SPOP K 1000",
    "SPOP K 0",
    "SPOP K -1",
    "SPOP K 1 1",
    "SPOP none",
    "SRANDMEMBER K 1000",
    "SRANDMEMBER K 0",
    "SRANDMEMBER K x",
    "SRANDMEMBER none",
    "SRANDMEMBER K 1 1",
    "SSCAN K 0 COUNT 1000 MATCH ?",
    "SMOVE K K m",
    "SUNION K K",
    "SINTER K K",
    "SINTER K K K",
    "SDIFF K K",
    "SDIFF K",
    "SUNIONSTORE K K K",
    "SINTERSTORE K K K",
    "SDIFFSTORE K K K",
    "SINTERCARD 2 K K",
    "SINTERCARD 2 K K LIMIT n",
    "SINTERCARD n K K",
];
const SORTED_SETS: &[&str] = &[
    "ZADD K f m",
    "ZADD K f m f m",
    "ZADD K 1 m 2 m 3 m",
    "ZADD K NX|XX|GT|LT|CH|INCR f m",
    "ZADD K NX|XX|GT|CH XX|GT|LT|CH|INCR f m",
    "ZADD K CH|INCR f m f m",
    "ZADD K f m f",
    "ZINCRBY K f m",
    "ZREM K m m",
    "ZSCORE K m",
    "ZMSCORE K m m",
    "ZCARD K",
    "ZRANK K m",
    "ZREVRANK K m",
    "ZRANGE K n n",
    "ZRANGE K 0 -1 WITHSCORES",
    "ZRANGE K n n REV|WITHSCORES|x",
    "ZRANGE K 0 1 LIMIT n n",
    "ZRANGE K b b BYSCORE",
    "ZRANGE K b b BYSCORE REV LIMIT n n WITHSCORES",
    "ZRANGE K - + BYLEX WITHSCORES|BYSCORE",
    "ZREVRANGE K n n WITHSCORES|REV",
    "ZRANGEBYSCORE K b b",
    "ZRANGEBYSCORE K b b WITHSCORES LIMIT n n",
    "ZREVRANGEBYSCORE K b b WITHSCORES",
    "ZREVRANGEBYSCORE K b b LIMIT n n",
    "ZRANGESTORE K K n n",
    "ZRANGESTORE K K b b BYSCORE LIMIT 0 n",
    "ZRANGESTORE K K 0 -1 WITHSCORES|REV",
    "ZCOUNT K b b",
    "ZREMRANGEBYRANK K n n",
    "ZREMRANGEBYSCORE K b b",
    "ZPOPMIN K",
    "ZPOPMAX K",
    "ZPOPMIN K n",
    "ZPOPMAX K n",
    "ZPOPMIN K 1 1",
    "ZMPOP 1 K MIN|MAX",
    "ZMPOP 2 K K MIN|MAX|x COUNT n",
    "BZPOPMIN K t",
    "BZPOPMAX K K t",
    "BZMPOP t 2 K K MIN|MAX COUNT 2",
    "ZRANDMEMBER K 1000",
    "ZRANDMEMBER K 1000 WITHSCORES",
    "ZRANDMEMBER none",
    "ZSCAN K 0 COUNT 1000",
    "ZUNION 2 K K|s0 WITHSCORES",
    "ZUNION 2 K K WEIGHTS w w AGGREGATE SUM|MIN|MAX|x WITHSCORES",
    "ZUNION n K K",
    "ZINTER 2 K K|s0 WITHSCORES",
    "ZINTER 2 K K WEIGHTS w w AGGREGATE SUM|MIN|MAX WITHSCORES",
    "ZINTER 2 K K WEIGHTS 1",
    "ZDIFF 2 K K|s0 WITHSCORES",
    "ZDIFF 1 K WEIGHTS 1",
    "ZINTERCARD 2 K K LIMIT n",
    "ZINTERCARD 1 K WITHSCORES",
    "ZUNIONSTORE K 2 K K WEIGHTS w w",
    "ZINTERSTORE K 2 K K|s1 AGGREGATE MAX",
    "ZDIFFSTORE K 2 K K",
    "ZUNIONSTORE K 1 K WITHSCORES",
    // Members are in order only where all have one score.
    "ZADD lex 0 m 0 m 0 m",
    "ZRANGEBYLEX lex c c",
    "ZREVRANGEBYLEX lex c c LIMIT n n",
    "ZRANGE lex c c BYLEX REV",
    "ZLEXCOUNT lex c c",
    "ZREMRANGEBYLEX lex c c",
    "ZRANGESTORE K lex c c BYLEX",
];
const STREAMS: &[&str] = &[
    "XADD K next m v",
    "XADD K next m v m v",
    "XADD K next m v",
    "XADD K id m v",
    "XADD K 50-* m v",
    "XADD K next m v m",
    "XADD K NOMKSTREAM next m v",
    "XADD K MAXLEN n next m v",
    "XADD K MINID =|= id next m v",
    "XADD K MAXLEN 1 MINID 1 next m v",
    "XADD K MAXLEN 2 LIMIT n next m v",
    "XADD K MAXLEN ~ 1000 LIMIT n next m v",
    "XADD K LIMIT n next m v",
    "XADD K 0-0 m v",
    "XLEN K",
    "XRANGE K - +",
    "XRANGE K r r",
    "XRANGE K r r COUNT n",
    "XREVRANGE K r r",
    "XREVRANGE K + - COUNT|x n",
    "XREAD STREAMS K id",
    "XREAD COUNT n STREAMS K K 0 0|$|3",
    "XREAD STREAMS K K 0",
    "XREAD STREAMS none >",
    "XREAD NOACK|x STREAMS K 0",
    "XREAD BLOCK 1|1|-1|x STREAMS K 0|$|3",
    "XREAD BLOCK 1 COUNT 1 STREAMS K K 0|$ 0|$",
    "XDEL K 1|3-1|5-5|9 2-1|4|7-1",
    "XDEL K x",
    "XTRIM K MAXLEN n",
    "XTRIM K MINID id",
    "XTRIM K MAXLEN = 2 x",
    "XTRIM K LIMIT 1",
    "XTRIM K MAXLEN ~ 0",
    "XSETID K id",
    "XSETID K id ENTRIESADDED n MAXDELETEDID id",
    "XSETID K 60 x",
    "XINFO STREAM K",
    "XINFO STREAM K FULL",
    "XINFO STREAM K FULL COUNT n",
    "XINFO STREAM K x",
    "XINFO NOSUCH K",
];
const ANY_TYPE: &[&str] = &[
    "TYPE K",
    "DEL K",
    "EXISTS K K",
    "RENAME K K",
    "RENAME K any",
    "RENAME any K",
    "RENAMENX K K",
    "COPY K K REPLACE",
    "COPY K any",
    "EXPIRE K 100000",
    "PERSIST K",
    "GET K",
    "SET any v",
    "SET K v NX",
    "SET K v GET",
    "SET K v XX KEEPTTL",
    "GETSET K v",
    "GETDEL K",
    "GETEX K PERSIST",
    "GETEX K EX 0",
    "MGET K any",
    "APPEND K v",
    "INCR K",
    "STRLEN K",
    "GETRANGE K 0 1",
    "SETRANGE K 0 v",
    "MSETNX K v any v",
    "SORT K",
    "SORT K ALPHA ASC|DESC|x",
    "SORT K ALPHA LIMIT n n GET # GET w*|h*->a|w*->|x",
    "SORT_RO K BY w*|h*->a DESC|STORE",
    "SORT K BY nosort STORE any DESC|ASC LIMIT n n GET w*",
    "SORT K ALPHA STORE any",
    "MSET wa 3 wb -1.5 w7 0x10 wc v",
    "MEMORY USAGE none",
    "MEMORY USAGE none SAMPLES n",
    "OBJECT ENCODING none",
    "PUBLISH m v",
    "SPUBLISH m v",
    "PUBLISH m",
];

/// It gives an error as a value, since that names the script otherwise.
const CALL: &str = "return redis.pcall(unpack(ARGV))";
const CALL_IN_RESP3: &str = "redis.setresp(3) return redis.pcall(unpack(ARGV))";
const CALL_OR_FAIL: &str =
    "redis.call('incr', 'runs') return {redis.call(unpack(ARGV)), redis.call('get', 'runs')}";

pub struct CollectionSequences {
    rng: Rng,
    family: usize,
    /// With it, collections outgrow their heads.
    padding: usize,
    last_id: u64,
}

/// Those whose elements come in no fixed order.
pub fn is_unordered(name: &[u8]) -> bool {
    let names = "HGETALL HKEYS HVALS HRANDFIELD HSCAN SMEMBERS SPOP SRANDMEMBER SSCAN SUNION SINTER SDIFF ZRANDMEMBER ZSCAN";
    names.split(' ').any(|it| it.as_bytes() == name)
}

impl CollectionSequences {
    pub fn make(seed: u64) -> Vec<Command> {
        let mut rng = Rng::with_seed(seed);
        let (family, padding) = (rng.usize(..FAMILIES.len()), rng.choice([0, 0, 700]).unwrap());
        let mut it = Self { rng, family, padding, last_id: 0 };
        let protocol = it.expand("HELLO 2|3");
        let mut commands = vec![it.expand("FLUSHALL"), protocol, it.expand("SADD s0 a b m1")];
        for _ in 0..it.rng.usize(10..50) {
            match it.rng.u8(..12) {
                0 => {
                    commands.extend(
                        it.rng
                            .bool()
                            .then(|| it.expand("MULTI"))
                            .map_or_else(|| it.watch(), |multi| vec![multi]),
                    );
                    commands.extend((0..it.rng.usize(..5)).map(|_| it.step(true)).collect_vec());
                    commands.push(it.expand("EXEC"));
                }
                _ => commands.push(it.step(false)),
            }
        }
        let whole = [
            "HGETALL K",
            "LRANGE K 0 -1",
            "SMEMBERS K",
            "ZRANGE K 0 -1 WITHSCORES",
            "XINFO STREAM K FULL COUNT 0",
        ];
        for key in [0, 1].map(|number| format!("{}{number}", FAMILIES[family].0)) {
            commands.push(it.expand(&whole[family].replace(" K", &format!(" {key}"))));
            commands.push(it.expand(&format!("PERSIST {key}")));
        }
        commands.extend([
            it.expand("DBSIZE"),
            it.expand("SCAN 0 COUNT 1000 TYPE hash|list|set|zset|stream|string|x"),
        ]);
        commands
    }

    /// On a present key, whose watch no handover ends.
    fn watch(&mut self) -> Vec<Command> {
        let change =
            ["RPUSH seen 2", "LSET seen 0 1", "LREM seen 0 x", "LLEN seen", "RPOPLPUSH seen seen"];
        let change = self.rng.choice(change).unwrap();
        ["RPUSH seen 1", "WATCH seen", change, "MULTI"].map(|it| self.expand(it)).into()
    }

    fn step(&mut self, in_multi: bool) -> Command {
        let templates = if self.rng.u8(..8) == 0 { ANY_TYPE } else { FAMILIES[self.family].1 };
        // The first few of each family fill it.
        let choice = if self.rng.u8(..4) == 0 { &templates[..3] } else { templates };
        let template = self.rng.choice(choice).unwrap();
        let mut command = self.expand(template);
        let is_unordered = is_unordered(&command[0]) || command[0] == b"XINFO";
        if in_multi && is_unordered {
            return self.step(in_multi);
        }
        // Without their count, these would pick at random.
        let picks = command[0].ends_with(b"RANDMEMBER")
            || matches!(&command[0][..], b"HRANDFIELD" | b"SPOP");
        if self.rng.u8(..50) == 0 && !picks {
            command.truncate(2);
        }
        if is_unordered || self.rng.u8(..5) > 0 {
            return command;
        }
        let call = self
            .rng
            .choice([
                ("EVAL", CALL),
                ("EVAL", CALL_IN_RESP3),
                ("EVAL", CALL_OR_FAIL),
                ("EVAL_RO", CALL),
            ])
            .unwrap();
        [call.0, call.1, "0"].map(Vec::from).into_iter().chain(command).collect()
    }

    fn expand(&mut self, template: &str) -> Command {
        template.split(' ').map(|word| self.word(word).into_bytes()).collect()
    }

    fn pick(&mut self, words: &str, separator: char) -> String {
        self.rng.choice(words.split(separator).collect_vec()).unwrap().into()
    }

    fn word(&mut self, word: &str) -> String {
        match &self.pick(word, '|')[..] {
            "K" if self.rng.u8(..30) == 0 => self.pick("any s0 none", ' ').replace("none", "other"),
            "K" => format!("{}{}", FAMILIES[self.family].0, self.rng.u8(..2)),
            "m" => match self.pick("a b c m1 m2 m3 7 -4 ", ' ') {
                long if long.starts_with('m') => long + &"-".repeat(self.padding),
                short => short,
            },
            "v" => {
                self.pick("1 text -5 0.5 \r\n ", ' ')
                    + &"v".repeat(self.padding * self.rng.usize(..2))
            }
            "n" => self.pick(INTEGERS, ' '),
            "f" => self.pick(SCORES, ' '),
            "w" => self.pick("1 2 0.5 -1.5 inf x", ' '),
            "b" => self.pick(BOUNDS, ' '),
            "c" => self.pick(NAME_BOUNDS, ' '),
            "t" => self.pick("0.001 0.001 0.001 0.002 -1 x 1e300", ' '),
            "id" => self.pick(IDS, ' '),
            "r" => self.pick(ID_BOUNDS, ' '),
            "next" => {
                self.last_id += 1;
                format!("{}-{}", 1 + self.last_id / 2, self.last_id % 2)
            }
            literal => literal.into(),
        }
    }
}
