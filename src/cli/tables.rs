//! The ring's status, and the moves of a change, for people.

use itertools::Itertools;
use ringkv::{Move, NodeHealth, NodeStatus, ReplicaStatus, Status};

use super::output::{counted, escaped};

/// A column shows no more ranges than this; `--json` has them all.
const RANGES_SHOWN: usize = 6;
const BOUND_BYTES_SHOWN: usize = 40;

pub fn status(status: &Status) -> String {
    let Status { m, replicas, partition, placement, processes, nodes, .. } = status;
    let settings = format!(
        "{} (m = {m}), {} each, {partition} partition, {placement} placement",
        counted(processes.len(), "process"),
        counted(*replicas as usize, "replica"),
    );
    let header = ["NODE", "ID", "STATE", "ADDRESS", "CAPACITY", "KEYS", "LEADS", "HOSTS", "LINKS"];
    let table = table(header, nodes.iter().map(|node| node_row(status, node)));
    let mut lines = vec![settings, table];

    lines.extend(status.storage_factor.map(|factor| intervals(status, factor)));
    let leaderless = processes.iter().filter(|it| it.leader.is_none());
    let leaderless: Vec<_> = leaderless.map(|it| it.id).collect();
    if !leaderless.is_empty() {
        lines.push(format!("No leader for {}.", ranges(&leaderless)));
    }
    for node in nodes {
        if let Some(ailment) = &node.ailment {
            lines.push(format!("Node {} is sick, and counts as missing: {ailment}.", node.name));
        }
        let is_behind = |it: &ReplicaStatus| it.behind && it.node == node.name;
        let behind = processes.iter().filter(|it| it.replicas.iter().any(is_behind));
        let behind: Vec<_> = behind.map(|it| it.id).collect();
        if !behind.is_empty() {
            lines.push(format!(
                "Node {} is behind in {}, and counts as missing there.",
                node.name,
                ranges(&behind)
            ));
        }
    }
    for NodeStatus { name, share, .. } in nodes.iter().filter(|node| node.capped) {
        lines.push(format!(
            "Node {name} cannot have its share of {:.1} replicas: it holds at most one of each process.",
            share.unwrap_or_default()
        ));
    }
    let size =
        |it: &NodeStatus| Some(format!("{} {} MB", it.name, it.bytes_on_disk?.div_ceil(1_000_000)));
    let sizes = nodes.iter().filter_map(size).join(", ");
    lines.extend((!sizes.is_empty()).then(|| format!("On disk: {sizes}.")));
    lines.push(versions(status));
    let settled = match status.steps_left {
        0 => "Settled.".to_owned(),
        steps => format!("Not settled: {} left.", counted(steps as usize, "step")),
    };
    let safety = match status.failures_tolerated {
        None => "Some processes have lost their majority; restart the nodes that are down.".into(),
        Some(0) => "The ring can take no node failure now.".into(),
        Some(count) => {
            format!("The ring can take {} now.", counted(count as usize, "node failure"))
        }
    };
    lines.push(format!("{settled} {safety}"));
    lines.join("\n")
}

fn versions(status: &Status) -> String {
    let name = |it: &NodeStatus| format!("{}{}", it.name, if it.up { "" } else { " (down)" });
    let names = |nodes: &mut dyn Iterator<Item = &NodeStatus>| nodes.map(name).join(", ");
    let programs = status.nodes.iter().filter_map(|node| node.program.as_ref()).unique();
    let programs = programs.map(|program| {
        let mut nodes = status.nodes.iter().filter(|node| node.program.as_ref() == Some(program));
        let everywhere = nodes.clone().count() == status.nodes.len();
        let nodes = if everywhere { "every node".into() } else { names(&mut nodes) };
        format!("{} on {nodes}", escaped(program.as_bytes()))
    });
    let line = format!("Ring version {}; ringkv {}.", status.version, programs.format("; "));
    let newest = status.nodes.iter().filter_map(|node| node.version).max().unwrap_or(0);
    let awaited = names(&mut status.nodes.iter().filter(|node| node.version < Some(newest)));
    match newest > status.version && !awaited.is_empty() {
        true => format!("{line} Version {newest} waits for {awaited}."),
        false => line,
    }
}

fn node_row(status: &Status, node: &NodeStatus) -> [String; 9] {
    let led = status.processes.iter().filter(|it| it.leader.as_ref() == Some(&node.name));
    [
        node.name.clone(),
        node.id.to_string(),
        match (node.up, node.health) {
            (false, _) => format!("{}, down", node.state),
            (true, Some(NodeHealth::Sick)) => format!("{}, sick", node.state),
            (true, _) => node.state.to_string(),
        },
        node.address.clone().unwrap_or_default(),
        node.capacity.to_string(),
        led.filter_map(|it| it.keys).sum::<u64>().to_string(),
        ranges(&node.leads),
        ranges(&node.hosts),
        node.links.join(","),
    ]
}

fn intervals(status: &Status, storage_factor: u64) -> String {
    let live = status.processes.iter().filter_map(|it| Some((it.interval.as_ref()?, it)));
    let live = live.sorted_by_key(|(interval, _)| &interval.start);
    let bound = |key: &[u8]| format!("\"{}\"", escaped(&key[..key.len().min(BOUND_BYTES_SHOWN)]));
    let rows = live.clone().map(|(interval, process)| {
        [
            process.id.to_string(),
            process.leader.clone().unwrap_or_default(),
            process.keys.map(|keys| keys.to_string()).unwrap_or_default(),
            bound(&interval.start),
            interval.end.as_deref().map(bound).unwrap_or_default(),
        ]
    });
    let (live, free) = (live.len(), status.processes.len() - live.len());
    let table = table(["PROCESS", "LEADER", "KEYS", "FROM", "TO"], rows);
    format!("Storage factor {storage_factor}: {live} live, {free} free.\n{table}")
}

pub fn moves(moves: &[Move]) -> String {
    if moves.is_empty() {
        return "nothing would move".into();
    }
    let change = |it: &Move| {
        [it.copy_to.join(" "), it.drop_from.join(" "), it.new_leader.clone().unwrap_or_default()]
    };
    let alike = moves.chunk_by(|a, b| a.process + 1 == b.process && change(a) == change(b));
    let rows = alike.map(|run| {
        let processes: Vec<_> = run.iter().map(|it| it.process).collect();
        let [copy_to, drop_from, new_leader] = change(&run[0]);
        [ranges(&processes), copy_to, drop_from, new_leader]
    });
    table(["PROCESSES", "COPY TO", "DROP FROM", "NEW LEADER"], rows)
}

pub fn runs(ids: &[u32]) -> impl Iterator<Item = String> {
    ids.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    })
}

/// `0-3,7` for the sorted ids 0, 1, 2, 3 and 7.
fn ranges(ids: &[u32]) -> String {
    let mut runs = runs(ids);
    let shown = runs.by_ref().take(RANGES_SHOWN).collect::<Vec<_>>().join(",");
    if runs.next().is_some() { format!("{shown},... ({} in all)", ids.len()) } else { shown }
}

fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = rows.map(|row| row.map(|cell| if cell.is_empty() { "-".into() } else { cell }));
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::ranges;

    #[test]
    fn neighbours_merge_into_ranges_and_long_lists_are_cut() {
        assert_eq!(ranges(&[0, 1, 2, 3, 7, 9, 10]), "0-3,7,9-10");
        assert_eq!(ranges(&[0, 2, 4, 6, 8, 10, 12, 13]), "0,2,4,6,8,10,... (8 in all)");
    }
}
