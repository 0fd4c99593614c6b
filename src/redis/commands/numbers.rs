//! The numbers in the arguments of collections' commands, as Redis reads them.

use std::time::Duration;

use ringkv_protocol::format::Refusal;
use ringkv_protocol::keyspace::{check_float, parse_integer};

use super::integer;
use super::server::unix_time;
use crate::redis::reply::{Answer, Reply};

pub(super) const NOT_A_FLOAT: Reply = Reply::fixed_error("ERR value is not a valid float");

/// Whatever is wrong with it, it gets this error.
pub(super) fn at_least(argument: &[u8], least: i64, error: &'static str) -> Answer<u64> {
    let number = parse_integer(argument).filter(|&number| number >= least);
    number.map(i64::unsigned_abs).ok_or(Reply::fixed_error(error))
}

pub(super) fn count(argument: &[u8]) -> Answer<u64> {
    at_least(argument, 0, "ERR value is out of range, must be positive")
}

/// One that can be negated.
pub(super) fn signed(argument: &[u8]) -> Answer<i64> {
    Some(integer(argument)?).filter(|&number| number > i64::MIN).ok_or_else(|| {
        Reply::error(format!(
            "ERR value is out of range, value must between {} and {}",
            -i64::MAX,
            i64::MAX
        ))
    })
}

/// As C's `strtod` reads it: a number that is too large or too small becomes infinite, or zero.
pub(super) fn lenient_float(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?.trim_start_matches(|it: char| it.is_ascii_whitespace());
    let (sign, unsigned) = text
        .strip_prefix('-')
        .map_or((1.0, text.strip_prefix('+').unwrap_or(text)), |it| (-1.0, it));
    let float = match unsigned.get(..2) {
        Some("0x" | "0X") => sign * hexadecimal(&unsigned[2..])?,
        _ => text.parse().ok()?,
    };
    Some(float).filter(|float| !float.is_nan())
}

fn hexadecimal(text: &str) -> Option<f64> {
    let (digits, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mut digits =
        whole.chars().chain(fraction.chars()).map(|digit| digit.to_digit(16)).peekable();
    digits.peek()?;
    let mantissa = digits.try_fold(0.0, |sum, digit| Some(sum * 16.0 + f64::from(digit?)))?;
    let exponent =
        exponent.parse::<i32>().ok()?.checked_sub(i32::try_from(4 * fraction.len()).ok()?)?;
    Some(mantissa * 2f64.powi(exponent))
}

/// It refuses a leading space, and a number that is out of range.
pub(super) fn float(text: &[u8]) -> Option<f64> {
    let float = lenient_float(text).filter(|_| !text[0].is_ascii_whitespace())?;
    let mantissa = text.split(|it| b"eEpP".contains(it)).next().unwrap_or_default();
    let is_out_of_range = match float {
        0.0 => mantissa.iter().any(|digit| (b'1'..=b'9').contains(digit)),
        _ => float.is_infinite() && mantissa.iter().any(u8::is_ascii_digit),
    };
    (!is_out_of_range).then_some(float)
}

pub(super) fn timeout_in_seconds(argument: &[u8]) -> Answer<Duration> {
    let is_float = matches!(check_float(argument), Ok(()) | Err(Refusal::NotFinite));
    let seconds = lenient_float(argument).filter(|_| is_float);
    let seconds =
        seconds.ok_or(Reply::fixed_error("ERR timeout is not a float or out of range"))?;
    // To Redis on x86, a time that does not fit is a negative one.
    let millis = (seconds * 1000.0).ceil();
    timeout(if millis < i64::MAX as f64 { millis as i64 } else { i64::MIN })
}

pub(super) fn timeout_in_millis(argument: &[u8]) -> Answer<Duration> {
    timeout(
        parse_integer(argument)
            .ok_or(Reply::fixed_error("ERR timeout is not an integer or out of range"))?,
    )
}

fn timeout(millis: i64) -> Answer<Duration> {
    match millis.checked_add(unix_time().as_millis() as i64) {
        _ if millis < 0 => Err(Reply::fixed_error("ERR timeout is negative")),
        None => Err(Reply::fixed_error("ERR timeout is out of range")),
        Some(_) => Ok(Duration::from_millis(millis.unsigned_abs())),
    }
}
