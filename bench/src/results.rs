//! What was measured, in the shape of the JSON file.

use serde::{Deserialize, Serialize};

use crate::systems::System;

pub const RATE: &str = "ops/s";

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub machine: String,
    pub rows: Vec<Row>,
}

/// One figure of one system, with a sample from each round.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub suite: String,
    pub load: String,
    pub system: System,
    pub unit: String,
    /// The system in the same suite and load that the figure is divided by.
    pub versus: Option<System>,
    /// It applies to that ratio, or else to the figure itself.
    pub must: Option<Must>,
    /// It applies to the ratio of the two systems' p99.
    pub p99_must: Option<Must>,
    /// Whether it is one cell of a wide table. Its load then reads `line: column`.
    #[serde(default)]
    pub is_cell: bool,
    pub samples: Vec<Sample>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Must {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sample {
    pub value: f64,
    pub p50_millis: Option<f64>,
    pub p99_millis: Option<f64>,
    /// Of all servers together, for one operation.
    pub cpu_micros: Option<f64>,
}

impl Must {
    pub fn is_met_by(self, figure: f64) -> bool {
        match self {
            Self::AtLeast(bound) => figure >= bound,
            Self::AtMost(bound) => figure <= bound,
            Self::Under(bound) => figure < bound,
        }
    }
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self { value, ..Self::default() }
    }
}

impl Sample {
    /// Its value is the median.
    pub fn of_latencies(mut millis: Vec<f64>) -> Self {
        millis.sort_unstable_by(f64::total_cmp);
        let (p50_millis, p99_millis) = (quantile(&millis, 0.5), quantile(&millis, 0.99));
        Self { value: p50_millis.unwrap_or_default(), p50_millis, p99_millis, cpu_micros: None }
    }
}

/// Two delays of 0 are equal too.
fn times(figure: f64, other: f64) -> f64 {
    if figure == other { 1.0 } else { figure / other }
}

fn quantile(sorted: &[f64], share: f64) -> Option<f64> {
    let place = sorted.len().checked_sub(1)? as f64 * share;
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    Some(below + (above - below) * place.fract())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    Sample::of_latencies(values.into_iter().collect()).p50_millis
}

impl Row {
    pub fn median(&self) -> f64 {
        median(self.samples.iter().map(|it| it.value)).unwrap_or_default()
    }

    pub fn median_of(&self, figure: fn(&Sample) -> Option<f64>) -> Option<f64> {
        median(self.samples.iter().filter_map(figure))
    }

    pub fn extremes(&self) -> Option<(f64, f64)> {
        let values = || self.samples.iter().map(|it| it.value);
        values().reduce(f64::min).zip(values().reduce(f64::max))
    }

    pub fn shares_load_with(&self, other: &Self) -> bool {
        self.suite == other.suite && self.load == other.load
    }
}

impl Results {
    /// The row, which is made if it is new. Rows of one load stay together.
    pub fn row(&mut self, suite: &str, load: &str, system: System, unit: &str) -> &mut Row {
        let (suite, load, unit) = (suite.into(), load.into(), unit.into());
        let new = Row {
            suite,
            load,
            system,
            unit,
            versus: None,
            must: None,
            p99_must: None,
            is_cell: false,
            samples: Vec::new(),
        };
        let rows = &mut self.rows;
        let found = rows.iter().position(|it| it.shares_load_with(&new) && it.system == system);
        let place = found.unwrap_or_else(|| {
            let last = rows.iter().rposition(|it| it.shares_load_with(&new));
            let place = last.map_or(rows.len(), |last| last + 1);
            rows.insert(place, new);
            place
        });
        &mut rows[place]
    }

    pub fn ratio(&self, row: &Row) -> Option<f64> {
        Some(times(row.median(), self.peer(row)?.median()))
    }

    pub fn p99_ratio(&self, row: &Row) -> Option<f64> {
        let p99 = |row: &Row| row.median_of(|it| it.p99_millis);
        Some(times(p99(row)?, p99(self.peer(row)?)?))
    }

    fn peer(&self, row: &Row) -> Option<&Row> {
        self.rows.iter().find(|it| it.shares_load_with(row) && Some(it.system) == row.versus)
    }
}
