//! What scripts cannot do. Their answers are compared with Redis's in the differential test.

use std::time::{Duration, Instant};

use bytes::Bytes;
use ringkv_lua::{Engine, Halt, Host, Script, Stopped, Value};

const MEMORY_BYTES: usize = 8 << 20;
const ENOUGH: Duration = Duration::from_secs(600);

/// Echoes a command's name, but halts at `halt`.
#[derive(Default)]
struct Echo(Vec<Bytes>);

impl Host for Echo {
    fn call(&mut self, arguments: Vec<Bytes>, _: bool) -> Result<Value, Halt> {
        self.0.push(arguments[0].clone());
        if arguments[0] == "halt" { Err(Halt) } else { Ok(Value::Bulk(arguments[0].clone())) }
    }

    fn log(&mut self, _: u8, _: &[u8]) {}
}

fn run_for(engine: &mut Engine, code: &str, time: Duration) -> (Result<Value, Stopped>, Echo) {
    let (script, mut host) = (Script::new(code.to_owned().into()).unwrap(), Echo::default());
    (engine.run(&script, &[], &[], &mut host, Instant::now() + time), host)
}

fn run(engine: &mut Engine, code: &str) -> Value {
    run_for(engine, code, ENOUGH).0.unwrap_or_else(|stopped| panic!("{code}: {stopped:?}"))
}

fn error_of(engine: &mut Engine, code: &str) -> String {
    let Value::Error(text) = run(engine, code) else { panic!("{code} gave no error") };
    String::from_utf8_lossy(&text).into()
}

/// Each way to catch an error, around `WORK`.
const CATCHERS: [&str; 8] = [
    "WORK",
    "pcall(function() WORK end)",
    "while true do pcall(pcall, function() WORK end) end",
    "xpcall(function() WORK end, function() while true do end end)",
    "xpcall(error, function() WORK end)",
    "coroutine.resume(coroutine.create(function() WORK end))",
    "pcall(coroutine.wrap(function() WORK end))",
    "pcall(string.gsub, 'a', 'a', function() WORK end)",
];

fn assert_stopped(works: &[&str], time: Duration, why: Stopped) {
    let engine = &mut Engine::new(MEMORY_BYTES).unwrap();
    for (work, catcher) in works.iter().flat_map(|work| CATCHERS.map(|catcher| (work, catcher))) {
        let code = format!("{} redis.call('after')", catcher.replace("WORK", work));
        let (result, host) = run_for(engine, &code, time);
        assert_eq!(result, Err(why), "{code}");
        assert!(!host.0.contains(&"after".into()), "{code}");
        assert_eq!(run(engine, "return 1"), Value::Integer(1));
    }
}

#[test]
fn nothing_outlasts_the_deadline() {
    let works = [
        "while true do end",
        "local function again() return again() end again()",
        "string.find(string.rep('a', 60), string.rep('a*', 30) .. 'b')",
        "for _ in string.gmatch(string.rep('a', 60), string.rep('a-', 30) .. 'b') do end",
        "string.gsub(string.rep('(', 1e6), '%b()', '')",
        "while true do loadstring('return x' .. string.rep(' or x', 60000)) end",
    ];
    assert_stopped(&works, Duration::from_millis(10), Stopped::Time);
}

#[test]
fn nothing_outgrows_the_memory() {
    let works = [
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "local s = 'x' while true do s = s .. s end",
        "string.rep('x', 2^30)",
        "string.gsub(string.rep('x', 1e4), '', string.rep('y', 1e4))",
        "local t = {string.rep('x', 1e5)} for i = 1, 15 do t = {t, t} end cjson.encode(t)",
        "local t = {string.rep('x', 1e5)} for i = 1, 15 do t = {t, t} end cmsgpack.pack(t)",
        "cjson.decode('[' .. string.rep('{},', 5e5) .. '1]')",
        "cmsgpack.unpack('\\221\\0\\15\\0\\0' .. string.rep('\\144', 1e6))",
        "local t = {} for i = 1, 1e3 do t[i] = redis.call(i .. string.rep('x', 1e5)) end",
        "local s, t = string.rep('x', 1e5), {} for i = 1, 999 do t[i] = s end redis.call(unpack(t))",
        "local s = string.rep('x', 1e6) local function f() s:gsub('$', f) end f()",
    ];
    assert_stopped(&works, ENOUGH, Stopped::Memory);
    let doubled = "local t = {} for i = 1, 60 do t = {t, t} end return t";
    let (result, _) = run_for(&mut Engine::new(MEMORY_BYTES).unwrap(), doubled, ENOUGH);
    assert_eq!(result, Err(Stopped::Memory));
}

#[test]
fn a_halt_cannot_be_caught() {
    assert_stopped(&["redis.call('halt')", "redis.pcall('halt')"], ENOUGH, Stopped::Halted);
}

#[test]
fn files_modules_and_bytecode_are_out_of_reach() {
    let engine = &mut Engine::new(MEMORY_BYTES).unwrap();
    let names = "io os package require module dofile loadfile debug print getfenv setfenv newproxy";
    for name in names.split(' ') {
        for code in [format!("return {name}"), format!("return loadstring('return {name}')()")] {
            assert!(error_of(engine, &code).contains("nonexistent global variable"), "{code}");
        }
    }
    assert_eq!(run(engine, "return string.dump or ('').dump"), Value::Nil);
    for code in ["\x1bLua", "assert(loadstring('\\27Lua'))"] {
        assert!(error_of(engine, code).contains("binary chunk"), "{code}");
    }
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    let engine = &mut Engine::new(MEMORY_BYTES).unwrap();
    for code in [
        "left = 1",
        "rawset(string, 'left', 1)",
        "table.insert(cjson, 1)",
        "setmetatable(_G, nil)",
        "getmetatable('').__index.left = 1",
        "getmetatable('').__index = {}",
        "getmetatable(_G).__index.left = 1",
        "rawget(_G, 'math').left = 1",
    ] {
        assert!(error_of(engine, code).ends_with("on @user_script:1."), "{code}");
    }
    let change = "KEYS[1] = 1 redis.setresp(3) cjson.encode_number_precision(2) \
        collectgarbage('stop') math.randomseed(1) return {cjson.encode(123), math.random(2^30)}";
    let Value::Array(changed) = run(engine, change) else { panic!() };
    assert_eq!(changed[0], Value::Bulk("1.2e+02".into()));
    let look = "for i = 1, 1e6 do local t = {} end return {#KEYS, true, cjson.encode(123)}";
    let as_new = [Value::Integer(0), Value::Integer(1), Value::Bulk("123".into())];
    assert_eq!(run(engine, look), Value::Array(as_new.into()));
    let draws: Vec<_> = (0..3).map(|_| run(engine, "return math.random(2^30)")).collect();
    assert!(draws.iter().any(|draw| *draw != draws[0]));
}

#[test]
fn depth_and_absurd_ranges_give_errors() {
    let engine = &mut Engine::new(MEMORY_BYTES).unwrap();
    let holes = "local t = {1, 2, 3, 4, [5] = 1, HOLES}"
        .replace("HOLES", &(1..28).map(|n| format!("[{}] = 1,", 5 << n)).collect::<String>());
    for (code, cause) in [
        ("string.match(string.rep('a', 1e5), string.rep('a?', 1e5))", "pattern too complex"),
        ("local function f() ('a'):gsub('a', f) end f()", "stack overflow"),
        ("cmsgpack.unpack(string.rep('\\145', 1e5))", "too many nested"),
        ("cmsgpack.unpack(string.rep('\\160', 1e5))", "too many return values"),
        ("struct.unpack(string.rep('c', 1e5), string.rep('a', 1e5))", "too many results"),
        ("cjson.decode_max_depth(1e6) cjson.decode(string.rep('[', 1e5))", "too many nested"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("unpack({}, 0, 2^32 + 2^31 - 1)", "too many results"),
        ("table.insert({}, -2^31 + 1, 1)", "out of bounds"),
        (&format!("{holes} table.insert(t, 1, 1)"), "out of bounds"),
        (&format!("{holes} table.remove(t, 1)"), "out of bounds"),
        (&format!("return {}1{}", "(".repeat(1000), ")".repeat(1000)), "too many syntax levels"),
        (
            "local t = {} t[1] = t \
            local function f(n) if n == 0 then cjson.encode(t) end \
            string.gsub('a', 'a', function() f(n - 1) end) end f(60)",
            "excessive nesting",
        ),
    ] {
        let error = error_of(engine, code);
        assert!(error.contains(cause), "{code}: {error}");
    }
    let mut value = run(engine, "local t = {} t[1] = t return t");
    while let Value::Array(mut inner) = value {
        value = inner.remove(0);
    }
    assert_eq!(value, Value::Error("ERR reached lua stack limit".into()));
}

#[test]
fn an_error_names_its_line_below_a_shebang() {
    let engine = &mut Engine::new(MEMORY_BYTES).unwrap();
    let error = error_of(engine, "#!lua flags=no-writes,allow-oom\n\ncjson.decode('{')");
    assert!(error.starts_with("ERR user_script:3: Expected") && error.ends_with("@user_script:3."));
    for (body, cause) in [
        ("#!lua", "Invalid"),
        ("#!js\n", "engine"),
        ("#!lua a\n", "option"),
        ("#!lua flags=a\n", "flag"),
    ] {
        assert!(Script::new(body.into()).is_err_and(|error| error.contains(cause)), "{body}");
    }
}
