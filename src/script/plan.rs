//! Checks a whole script before any of it runs.

use std::collections::BTreeSet;
use std::path::Path;

use super::grammar::{Grammar, Parsed};
use super::source;
use super::step::{Action, Step};
use super::transaction::Block;
use crate::cli::failure::Failure;
use crate::cli::options::Options;
use crate::cli::verbs::Verb;

pub struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
    /// `None` for a comment or a blank line.
    pub step: Option<Box<Step>>,
}

pub fn check<'a>(
    script: &Path,
    text: &'a str,
    options: &Options,
) -> Result<Vec<Line<'a>>, Failure> {
    let at = |number| move |failure: Failure| failure.at(source::place(script, number));
    let mut grammar = Grammar::new();
    let mut lines = Vec::new();
    for (number, text) in (1..).zip(text.lines()) {
        let step = parse(&mut grammar, text, options).map_err(at(number))?;
        lines.push(Line { number, text, step });
    }

    let mut steps = lines.iter().filter_map(|line| line.step.as_ref()).peekable();
    if steps.peek().is_none() {
        return Err(Failure::usage(format!("the script {} has no steps", script.display())));
    }
    let starts_nodes = steps.any(|step| matches!(step.action, Action::Start { .. }));
    let mut nodes = Nodes { starts_nodes, ..Nodes::default() };
    let (mut reader, mut block, mut begun_at) = (None, Block::default(), 0);
    for Line { number, step, .. } in &mut lines {
        let Some(step) = step else { continue };
        begun_at = if block.is_open() { begun_at } else { *number };
        block.take(step).and_then(|_| nodes.follow(step)).map_err(at(*number))?;
        if let Some(verb) = step.verb_mut()
            && verb.input().is_some()
            && reader.replace((*number, verb)).is_some()
        {
            let advice = "an earlier line reads standard input already; write this value out";
            return Err(at(*number)(Failure::usage(advice)));
        }
    }
    block.check_closed().map_err(at(begun_at))?;
    if let Some((number, verb)) = reader {
        verb.read_input().map_err(at(number))?;
    }
    Ok(lines)
}

fn parse(
    grammar: &mut Grammar,
    line: &str,
    options: &Options,
) -> Result<Option<Box<Step>>, Failure> {
    match grammar.parse(line)? {
        Parsed::Nothing => Ok(None),
        Parsed::Help(_) => Err(Failure::usage("help is for `ringkv shell`; remove this line")),
        Parsed::Step(step) => step.check(options).map(|()| Some(step)),
    }
}

/// What is certain about the script's nodes at some line.
#[derive(Default)]
struct Nodes {
    starts_nodes: bool,
    started: BTreeSet<String>,
    running: BTreeSet<String>,
}

impl Nodes {
    fn follow(&mut self, step: &Step) -> Result<(), Failure> {
        let mistake = |advice: String| Err(Failure::usage(advice));
        if self.starts_nodes
            && (!step.options.node.is_empty()
                || step.options.cookie_file.is_some()
                || step.options.tls.is_some())
        {
            return mistake(
                "a script with `start` has its own ring; remove --node, --cookie-file and --tls"
                    .into(),
            );
        }
        match &step.action {
            Action::Kill { name }
            | Action::Restart { name }
            | Action::Pause { name }
            | Action::Resume { name } => self.check_started(name)?,
            Action::Verb(_) | Action::Fill { .. } | Action::Verify | Action::Begin
                if self.starts_nodes && self.started.is_empty() =>
            {
                return mistake("no node is started yet; move this line below a `start`".into());
            }
            _ => {}
        }
        if step.expects_failure() || !self.starts_nodes {
            return Ok(());
        }
        match &step.action {
            Action::Start { name, .. } if self.running.contains(name) => {
                return mistake(format!(
                    "node {name} runs already; `restart` it, or use another name"
                ));
            }
            Action::Start { name, .. } | Action::Restart { name } => {
                self.started.insert(name.clone());
                self.running.insert(name.clone());
            }
            Action::Verb(
                Verb::Leave { name: Some(name), dry_run: true } | Verb::Capacity { name, .. },
            ) => self.check_started(name)?,
            Action::Kill { name }
            | Action::Verb(Verb::Leave { name: Some(name), .. } | Verb::Evict { name }) => {
                self.check_started(name)?;
                self.running.remove(name);
            }
            // Any of them may be the one that leaves.
            Action::Verb(Verb::Leave { name: None, dry_run: false }) => self.running.clear(),
            _ => {}
        }
        Ok(())
    }

    fn check_started(&self, name: &str) -> Result<(), Failure> {
        if self.started.contains(name) {
            return Ok(());
        }
        Err(Failure::usage(format!("no earlier line starts a node {name}; add `start {name}`")))
    }
}
