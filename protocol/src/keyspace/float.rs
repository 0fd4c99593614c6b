//! Sums in the x86 `long double` format, which Redis uses. They are worked out in integers, so
//! that every replica gets the same digits on any hardware.

use num_bigint::{BigInt, BigUint, Sign};

use crate::format::Refusal;

const MANTISSA_BITS: i64 = 64;
/// A finite number is below 2 to this power.
const MAX_MAGNITUDE: i64 = 16_384;
/// A number that is not zero is at least 2 to this power.
const MIN_MAGNITUDE: i64 = -16_446;
const MAX_TEXT_BYTES: usize = 5119;
/// Past this written exponent, no digits can bring a number back into range.
const MAX_EXPONENT: i64 = 40_000;
const DECIMALS: usize = 17;

/// `mantissa * 2^exponent`
#[derive(Default)]
struct Float {
    mantissa: BigInt,
    exponent: i64,
}

pub(super) fn add(left: &[u8], right: &[u8]) -> Result<String, Refusal> {
    let (left, right) = match (parse(left), parse(right)) {
        (Err(Refusal::NotAFloat), _) | (_, Err(Refusal::NotAFloat)) => Err(Refusal::NotAFloat),
        (left, right) => Ok((left?, right?)),
    }?;
    let exponent = left.exponent.min(right.exponent);
    let aligned = |float: Float| float.mantissa << (float.exponent - exponent);
    let (sign, sum) = (aligned(left) + aligned(right)).into_parts();
    let sum = Float::nearest(sign, sum, exponent);
    if sum.magnitude() > MAX_MAGNITUDE { Err(Refusal::NotFinite) } else { Ok(sum.print()) }
}

/// Refuses what is no float, or an infinite one.
pub fn check(text: &[u8]) -> Result<(), Refusal> {
    parse(text).map(drop)
}

fn parse(text: &[u8]) -> Result<Float, Refusal> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES);
    let text = text.ok_or(Refusal::NotAFloat)?.to_ascii_lowercase();
    let sign = if text.starts_with('-') { Sign::Minus } else { Sign::Plus };
    match text.strip_prefix(['-', '+']).unwrap_or(&text) {
        "inf" | "infinity" => Err(Refusal::NotFinite),
        unsigned => parse_finite(sign, unsigned).ok_or(Refusal::NotAFloat),
    }
}

fn parse_finite(sign: Sign, text: &str) -> Option<Float> {
    let (text, radix, marker) = text.strip_prefix("0x").map_or((text, 10, 'e'), |it| (it, 16, 'p'));
    let (digits, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits = [whole, fraction].concat();
    let digits = digits.chars().all(|it| it.is_digit(radix)).then_some(digits)?;
    let digits = BigUint::parse_bytes(digits.as_bytes(), radix)?;
    let exponent: BigInt = exponent.parse().ok().filter(|_| !exponent.contains('_'))?;
    if digits == BigUint::ZERO {
        return Some(Float::default());
    }
    let exponent = i64::try_from(exponent).ok()?;
    let exponent = (-MAX_EXPONENT..=MAX_EXPONENT).contains(&exponent).then_some(exponent)?;
    let places = fraction.len() as i64;
    let float = match exponent - places {
        _ if radix == 16 => Float::nearest(sign, digits, exponent - 4 * places),
        tens @ 0.. => Float::nearest(sign, digits * power_of_ten(tens.unsigned_abs()), 0),
        tens => {
            let divisor = power_of_ten(tens.unsigned_abs());
            let shift = divisor.bits() as i64 + 2 * MANTISSA_BITS;
            let scaled = digits << shift;
            // A remainder sets the lowest bit, so that it can break a tie.
            let inexact = BigUint::from(&scaled % &divisor != BigUint::ZERO);
            Float::nearest(sign, (scaled / divisor) | inexact, -shift)
        }
    };
    (MIN_MAGNITUDE < float.magnitude() && float.magnitude() <= MAX_MAGNITUDE).then_some(float)
}

fn power_of_ten(exponent: u64) -> BigUint {
    BigUint::from(10u8).pow(exponent as u32)
}

/// Divides by 2^bits, and rounds a tie to even.
fn shift_rounding(number: BigUint, bits: i64) -> BigUint {
    let Ok(bits @ 1..) = u64::try_from(bits) else { return number << -bits };
    let is_tie = number.trailing_zeros() == Some(bits - 1);
    let rounds_up = number.bit(bits - 1) && (!is_tie || number.bit(bits));
    (number >> bits) + u8::from(rounds_up)
}

impl Float {
    fn nearest(sign: Sign, exact: BigUint, exponent: i64) -> Self {
        let excess = (exact.bits() as i64 - MANTISSA_BITS).max(0);
        let mantissa = BigInt::from_biguint(sign, shift_rounding(exact, excess));
        Self { mantissa, exponent: exponent + excess }
    }

    fn magnitude(&self) -> i64 {
        self.mantissa.bits() as i64 + self.exponent
    }

    fn print(&self) -> String {
        let scaled = self.mantissa.magnitude() * power_of_ten(DECIMALS as u64);
        let scaled = shift_rounding(scaled, -self.exponent);
        let is_negative = self.mantissa.sign() == Sign::Minus && scaled != BigUint::ZERO;
        let digits = format!("{scaled:0width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        let fraction = fraction.trim_end_matches('0');
        let (sign, point) =
            (if is_negative { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
        [sign, whole, point, fraction].concat()
    }
}
