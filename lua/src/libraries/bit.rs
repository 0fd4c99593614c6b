//! `bit`: operations on 32 bits.

use mlua::{Lua, Result, Table};

use crate::arguments::{Arguments, define};

/// Added to a number, it leaves the nearest integer in the lowest bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

type Binary = fn(u32, u32) -> u32;
type Unary = fn(u32) -> u32;

fn bits(arguments: &Arguments<'_>, place: usize) -> Result<u32> {
    Ok((arguments.number(place)? + ROUNDER).to_bits() as u32)
}

pub(super) fn install(lua: &Lua, library: &Table) -> Result<()> {
    let unary: [(_, Unary); 3] = [("tobit", |x| x), ("bnot", |x| !x), ("bswap", u32::swap_bytes)];
    for (name, change) in unary {
        define(lua, library, name, move |it| Ok(change(bits(&it, 1)?) as i32))?;
    }
    let folds: [(_, Binary); 3] =
        [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, join) in folds {
        define(lua, library, name, move |it| {
            let fold = |all, place| bits(&it, place).map(|next| join(all, next));
            Ok((2..=it.count()).try_fold(bits(&it, 1)?, fold)? as i32)
        })?;
    }
    let shifts: [(_, Binary); 5] = [
        ("lshift", u32::wrapping_shl),
        ("rshift", u32::wrapping_shr),
        ("arshift", |x, by| (x as i32).wrapping_shr(by) as u32),
        ("rol", u32::rotate_left),
        ("ror", u32::rotate_right),
    ];
    for (name, shift) in shifts {
        define(lua, library, name, move |it| Ok(shift(bits(&it, 1)?, bits(&it, 2)?) as i32))?;
    }
    define(lua, library, "tohex", |it| {
        let number = bits(&it, 1)?;
        let width = if it.count() < 2 { 8 } else { bits(&it, 2)? as i32 };
        let all = if width < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
        Ok(all[8 - width.unsigned_abs().min(8) as usize..].to_owned())
    })
}
