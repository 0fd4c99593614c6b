//! The arguments of a library function, checked and converted as Lua's own functions do it.

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::run::fail;

/// The most that a library function takes or gives. Rust can refer to 8,000 Lua values at once.
pub(crate) const MOST_VALUES: usize = 7500;

pub(crate) struct Arguments<'a> {
    pub lua: &'a Lua,
    function: &'static str,
    pub values: MultiValue,
}

pub(crate) fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    function: &'static str,
    body: impl Fn(Arguments<'_>) -> Result<R> + Send + 'static,
) -> Result<()> {
    let checked = move |lua: &Lua, values: MultiValue| {
        if values.len() > MOST_VALUES {
            drop(values);
            return fail(lua, format_args!("too many arguments to '{function}'"));
        }
        body(Arguments { lua, function, values })
    };
    library.raw_set(function, lua.create_function(checked)?)
}

/// As Lua's `type` gives it.
pub(crate) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// `None` for a string too.
pub(crate) fn number_in(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Cuts the fraction off. What does not fit gives the least integer, as it does in Redis on x86.
pub(crate) fn truncated(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Places are counted from 1.
impl Arguments<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, place: usize) -> &Value {
        self.values.get(place - 1).unwrap_or(&Value::Nil)
    }

    pub fn refuse<T>(&self, place: usize, why: &str) -> Result<T> {
        fail(self.lua, format_args!("bad argument #{place} to '{}' ({why})", self.function))
    }

    pub fn expected<T>(&self, place: usize, kind: &str) -> Result<T> {
        let found = self.values.get(place - 1).map_or("no value", type_name);
        self.refuse(place, &format!("{kind} expected, got {found}"))
    }

    pub fn string(&self, place: usize) -> Result<LuaString> {
        let string = self.lua.coerce_string(self.get(place).clone())?;
        string.map_or_else(|| self.expected(place, "string"), Ok)
    }

    pub fn number(&self, place: usize) -> Result<f64> {
        let number = match number_in(self.get(place)) {
            None => self.lua.coerce_number(self.get(place).clone())?,
            number => number,
        };
        number.map_or_else(|| self.expected(place, "number"), Ok)
    }

    pub fn integer(&self, place: usize) -> Result<i64> {
        self.number(place).map(truncated)
    }

    pub fn integer_or(&self, place: usize, usual: i64) -> Result<i64> {
        if self.get(place).is_nil() { Ok(usual) } else { self.integer(place) }
    }

    pub fn is_true(&self, place: usize) -> bool {
        !matches!(self.get(place), Value::Nil | Value::Boolean(false))
    }
}
