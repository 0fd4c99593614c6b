//! The comparisons as an SVG bar chart. Each load has its own scale, which starts at zero.

use anyhow::{Result, ensure};

use crate::results::{Results, Row};
use crate::systems::System;
use crate::table::number;

const WIDTH: usize = 760;
const BARS_LEFT: f64 = 250.0;
const LONGEST_BAR: f64 = 300.0;
const LINE: usize = 18;

pub fn render(results: &Results) -> Result<String> {
    let loads = results.rows.chunk_by(Row::shares_load_with).filter(|rows| rows.len() > 1);
    let loads: Vec<_> = loads.collect();
    ensure!(!loads.is_empty(), "there is no comparison to draw; run redis, etcd or ycsb");
    let title = "Operations a second: the median, with a scale for each load. Longer is better.";
    let (mut body, mut y) = (text(12.0, 22, "", title), 40);
    for rows in loads {
        body += &text(12.0, y + 12, r#"font-weight="bold""#, &rows[0].load);
        let largest = rows.iter().map(Row::median).fold(f64::MIN_POSITIVE, f64::max);
        for row in rows {
            let length = row.median() / largest * LONGEST_BAR;
            let colour = match row.system {
                System::Ringkv | System::TwoThreads => "#1f62b5",
                System::RingkvPlain | System::RingkvOrdered | System::OneThread => "#8ab4e8",
                System::RedisCluster | System::Etcd => "#9a9fa6",
            };
            let mut label = number(row.median());
            if let Some((ratio, peer)) = results.ratio(row).zip(row.versus) {
                label += &format!(" ({ratio:.2}× {})", peer.title());
            }
            body += &text(BARS_LEFT - 8.0, y + 12, r#"text-anchor="end""#, row.system.title());
            body += &format!(
                r#"<rect x="{BARS_LEFT}" y="{y}" width="{length:.1}" height="15" fill="{colour}"/>"#
            );
            body += &text(BARS_LEFT + length + 6.0, y + 12, "", &label);
            y += LINE;
        }
        y += LINE / 2;
    }
    body += &text(12.0, y + 12, r##"fill="#555""##, &results.machine);
    let height = y + 24;
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"
 viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" role="img">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" fill="white"/>
{body}</svg>
"#
    ))
}

fn text(x: f64, y: usize, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x=\"{x:.0}\" y=\"{y}\" {attributes}>{content}</text>\n")
}
