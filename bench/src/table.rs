//! The results as Markdown, a table for each suite.

use crate::results::{Must, Results, Row, Sample, median};

const HEADINGS: [&str; 9] =
    ["Load", "System", "Median", "Spread", "Ratio", "Must", "p50 ms", "p99 ms", "CPU µs/op"];

pub fn render(results: &Results) -> String {
    let mut text = format!("{}\n", results.machine);
    for rows in results.rows.chunk_by(|a, b| a.suite == b.suite) {
        let mut lines: Vec<_> = rows.iter().map(|row| cells(results, row)).collect();
        let used = (0..HEADINGS.len()).filter(|&at| lines.iter().any(|it| !it[at].is_empty()));
        let used: Vec<_> = used.collect();
        lines.splice(..0, [HEADINGS.map(String::from), HEADINGS.map(|_| "---".into())]);
        text += &format!("\n### {}\n\n", rows[0].suite);
        for line in &lines {
            for &at in &used {
                let width = lines.iter().map(|it| it[at].chars().count()).max().unwrap_or(0);
                text += &format!("| {:width$} ", line[at]);
            }
            text += "|\n";
        }
    }
    text
}

fn cells(results: &Results, row: &Row) -> [String; 9] {
    let middle = |of: fn(&Sample) -> Option<f64>| median(row.samples.iter().filter_map(of));
    let spread = row.extremes().filter(|_| row.samples.len() > 1);
    let ratio = results.ratio(row);
    let judged = if row.versus.is_some() { ratio } else { Some(row.median()) };
    let unit = if row.versus.is_some() { "×" } else { "" };
    let verdict = |(must, figure): (Must, f64)| {
        let (sign, bound, met) = match must {
            Must::AtLeast(bound) => ('≥', bound, figure >= bound),
            Must::AtMost(bound) => ('≤', bound, figure <= bound),
            Must::Under(bound) => ('<', bound, figure < bound),
        };
        format!("{sign} {bound}{unit}: {}", if met { "met" } else { "**missed**" })
    };
    [
        Some(row.load.clone()),
        Some(row.system.title().into()),
        Some(format!("{} {}", number(row.median()), row.unit)),
        spread.map(|(low, high)| format!("{} to {}", number(low), number(high))),
        ratio.zip(row.versus).map(|(ratio, peer)| format!("{ratio:.2}× {}", peer.title())),
        row.must.zip(judged).map(verdict),
        middle(|it| it.p50_millis).map(number),
        middle(|it| it.p99_millis).map(number),
        middle(|it| it.cpu_micros).map(number),
    ]
    .map(Option::unwrap_or_default)
}

/// Two decimals for small numbers, and separators for large ones.
pub fn number(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let mut digits = format!("{value:.0}");
            for at in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
                digits.insert(at, ',');
            }
            digits
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::systems::System;

    #[test]
    fn a_ratio_of_medians_is_judged() {
        let mut results = Results { machine: String::new(), rows: Vec::new() };
        let ours = results.row("etcd", "write", System::Ringkv, "ops/s");
        ours.samples = [9000.0, 4000.0, 1000.0].map(Sample::from).into();
        (ours.versus, ours.must) = (Some(System::Etcd), Some(Must::AtLeast(5.0)));
        results.row("etcd", "write", System::Etcd, "ops/s").samples.push(1000.0.into());
        let expected = "| 4,000 ops/s | 1,000 to 9,000 | 4.00× etcd | ≥ 5×: **missed** |";
        assert!(render(&results).contains(expected), "{}", render(&results));
    }
}
