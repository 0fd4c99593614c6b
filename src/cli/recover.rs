//! `ringkv recover`: a new ring from the folders that are left of one that lost its majority.

use std::path::PathBuf;

use clap::Args;
use ringkv_protocol::recovery::{Completeness, Recovered};
use serde_json::{Map, json};

use super::failure::Failure;
use super::options::Options;
use super::output::{Output, counted, escaped};
use super::{parsing, tables};

#[derive(Args)]
pub struct RecoverCommand {
    /// A surviving node's data folder; give every one that is left
    #[arg(long, value_name = "DIR", required = true)]
    from: Vec<PathBuf>,
    /// The name of the new ring's first node
    #[arg(long, value_parser = parsing::node_name)]
    name: String,
    /// Its new data folder
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
}

const KINDS: [(Completeness, &str, &str); 3] = [
    (Completeness::Whole, "whole", "have every acknowledged write"),
    (Completeness::MayLackWrites, "may_lack_writes", "may lack their latest writes"),
    (Completeness::Lost, "lost", "have lost all their keys"),
];

impl RecoverCommand {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let Self { from, name, data } = self;
        let next = format!("Start it with `ringkv node --name {name} --data {}`.", data.display());
        let Recovered { keys, processes, losses } =
            ringkv_actors::recover(from, data, name).await?;
        let mut lines =
            vec![format!("Recovered {} into a new ring.", counted(keys as usize, "key"))];
        let mut json = Map::from_iter([("count".into(), keys.into())]);
        for (kind, field, meaning) in KINDS {
            let ids: Vec<_> =
                (0..).zip(&processes).filter(|it| *it.1 == kind).map(|it| it.0).collect();
            if !ids.is_empty() {
                lines.push(format!(
                    "These processes {meaning}: {}",
                    tables::runs(&ids).collect::<Vec<_>>().join(",")
                ));
            }
            json.insert(field.into(), json!(ids));
        }
        lines.extend(losses.iter().map(|loss| {
            format!("{}. What it held from there on is missing.", escaped(loss.as_bytes()))
        }));
        json.extend((!losses.is_empty()).then(|| ("damaged".into(), json!(losses))));
        lines.push(next);
        Output::printed(options.json).text(lines.join("\n"), json.into())
    }
}
