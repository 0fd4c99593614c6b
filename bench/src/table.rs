//! The results as Markdown, a table for each suite.

use crate::results::{Must, Results, Row};

const HEADINGS: [&str; 11] = [
    "Load",
    "System",
    "Median",
    "Spread",
    "Ratio",
    "Must",
    "p50 ms",
    "p99 ms",
    "p99 ratio",
    "p99 must",
    "CPU µs/op",
];

pub fn render(results: &Results) -> String {
    let mut text = format!("{}\n", results.machine);
    for rows in results.rows.chunk_by(|a, b| a.suite == b.suite) {
        let mut lines = if rows[0].is_cell { wide(rows) } else { long(results, rows) };
        lines.insert(1, vec!["---".into(); lines[0].len()]);
        text += &format!("\n### {}\n\n", rows[0].suite);
        for line in &lines {
            for (at, cell) in line.iter().enumerate() {
                let cells = lines.iter().filter_map(|it| it.get(at));
                let width = cells.map(|it| it.chars().count()).max().unwrap_or(0);
                text += &format!("| {cell:width$} ");
            }
            text += "|\n";
        }
    }
    text
}

/// The headings that are used, and a line for each figure.
fn long(results: &Results, rows: &[Row]) -> Vec<Vec<String>> {
    let lines: Vec<_> = rows.iter().map(|row| cells(results, row)).collect();
    let used = (0..HEADINGS.len()).filter(|&at| lines.iter().any(|it| !it[at].is_empty()));
    let used: Vec<_> = used.collect();
    let lines = [HEADINGS.map(String::from)].into_iter().chain(lines);
    lines.map(|line| used.iter().map(|&at| line[at].clone()).collect()).collect()
}

/// The headings, and a line for each load and system with its figures side by side.
fn wide(rows: &[Row]) -> Vec<Vec<String>> {
    let mut lines = vec![vec!["Load".to_owned(), "System".to_owned()]];
    for row in rows {
        let (load, column) = row.load.rsplit_once(": ").unwrap_or_default();
        if !lines[0].iter().any(|it| it == column) {
            lines[0].push(column.into());
        }
        let title = [load, row.system.title()].map(String::from);
        match lines.iter_mut().find(|line| line.starts_with(&title)) {
            Some(line) => line.push(wide_cell(row)),
            None => lines.push([&title[..], &[wide_cell(row)]].concat()),
        }
    }
    lines
}

/// A figure with a bound is that of the highest round, as a median would hide a rare error.
fn wide_cell(row: &Row) -> String {
    let figure = row.must.and(row.extremes()).map_or(row.median(), |(_, highest)| highest);
    let text = match &*row.unit {
        "" if figure < 100.0 => format!("{figure:.0}"),
        "" => number(figure),
        unit => format!("{} {unit}", number(figure)),
    };
    if row.must.is_none_or(|must| must.is_met_by(figure)) { text } else { text + ": **missed**" }
}

fn cells(results: &Results, row: &Row) -> [String; 11] {
    let spread = row.extremes().filter(|_| row.samples.len() > 1);
    let ratio = results.ratio(row);
    let p99_ratio = row.p99_must.and(results.p99_ratio(row));
    let judged = if row.versus.is_some() { ratio } else { Some(row.median()) };
    let unit = if row.versus.is_some() { "×" } else { "" };
    let verdict = |(must, figure): (Must, f64)| {
        let (sign, bound) = match must {
            Must::AtLeast(bound) => ('≥', bound),
            Must::AtMost(bound) => ('≤', bound),
            Must::Under(bound) => ('<', bound),
        };
        format!(
            "{sign} {bound}{unit}: {}",
            if must.is_met_by(figure) { "met" } else { "**missed**" }
        )
    };
    [
        Some(row.load.clone()),
        Some(row.system.title().into()),
        Some(format!("{} {}", number(row.median()), row.unit)),
        spread.map(|(low, high)| format!("{} to {}", number(low), number(high))),
        ratio.zip(row.versus).map(|(ratio, peer)| format!("{ratio:.2}× {}", peer.title())),
        row.must.zip(judged).map(verdict),
        row.median_of(|it| it.p50_millis).map(number),
        row.median_of(|it| it.p99_millis).map(number),
        p99_ratio.map(|ratio| format!("{ratio:.2}×")),
        row.p99_must.zip(p99_ratio).map(verdict),
        row.median_of(|it| it.cpu_micros).map(number),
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
    use crate::results::Sample;
    use crate::systems::System;

    #[test]
    fn a_wide_table_shows_the_worst_round_of_a_bounded_figure() {
        let mut results = Results { machine: String::new(), rows: Vec::new() };
        for (load, must) in [("kill: Calls", None), ("kill: Errors", Some(Must::AtMost(0.0)))] {
            let row = results.row("failover", load, System::Ringkv, "");
            row.samples = [0.0, 3.0, 0.0].map(Sample::from).into();
            (row.must, row.is_cell) = (must, true);
        }
        let expected = "| Load | System | Calls | Errors        |\n\
                        | ---  | ---    | ---   | ---           |\n\
                        | kill | ringkv | 0     | 3: **missed** |\n";
        assert!(render(&results).ends_with(expected), "{}", render(&results));
    }

    #[test]
    fn a_p99_is_judged_apart_from_the_rate() {
        let mut results = Results { machine: String::new(), rows: Vec::new() };
        let sample = |p99| Sample { p99_millis: Some(p99), ..1000.0.into() };
        let ours = results.row("redis", "set", System::Ringkv, "ops/s");
        ours.samples.push(sample(8.0));
        (ours.versus, ours.must) = (Some(System::RedisCluster), Some(Must::AtLeast(1.0)));
        ours.p99_must = Some(Must::AtMost(1.5));
        results.row("redis", "set", System::RedisCluster, "ops/s").samples.push(sample(4.0));
        let expected = "| ≥ 1×: met | 8.00   | 2.00×     | ≤ 1.5×: **missed** |";
        assert!(render(&results).contains(expected), "{}", render(&results));
    }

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
