//! `math.random`. Each run has its own generator, which after `math.randomseed` gives the numbers
//! that Redis gives: those of POSIX's `lrand48`.

use mlua::{Lua, Result, Table};

use crate::arguments::{Arguments, define};
use crate::run::{fail, with_run};

pub(super) fn install(lua: &Lua, math: &Table) -> Result<()> {
    define(lua, math, "random", random)?;
    define(lua, math, "randomseed", |it| {
        let seed = u64::from(it.integer(1)? as u32);
        with_run(it.lua, |run| run.random = seed << 16 | 0x330e)
    })
}

fn random(arguments: Arguments<'_>) -> Result<f64> {
    const LARGEST: u64 = i32::MAX as u64;
    let drawn = with_run(arguments.lua, |run| {
        run.random = run.random.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        run.random >> 17
    })?;
    let fraction = (drawn % LARGEST) as f64 / LARGEST as f64;
    let bound = |place| arguments.integer(place).map(|it| f64::from(it as i32));
    let (low, high) = match arguments.count() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return fail(arguments.lua, "wrong number of arguments"),
    };
    if low > high {
        return arguments.refuse(arguments.count(), "interval is empty");
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
