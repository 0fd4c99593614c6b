//! Numbers as C's `%g` prints them.

pub(super) fn general(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        let sign = if number.is_sign_negative() { "-" } else { "" };
        return format!("{sign}{}", if number.is_nan() { "nan" } else { "inf" });
    } else if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(digits as i32) {
        return (number as i64).to_string();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    match exponent.parse::<isize>().unwrap_or_default() {
        exponent if (-4..digits as isize).contains(&exponent) => {
            trimmed(&format!("{number:.*}", (digits as isize - 1 - exponent) as usize)).to_owned()
        }
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}

fn trimmed(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}
