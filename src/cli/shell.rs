//! `ringkv shell`: a script, typed a line at a time.

use std::fs::DirBuilder;
use std::io::{self, IsTerminal};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Context};

use super::failure::Failure;
use super::options::Options;
use super::output::{Output, print_line};
use super::signals::Signals;
use crate::script::{Grammar, Parsed, Runner, asks_for_help};

const HISTORY_LINES: usize = 1000;

type Editor = rustyline::Editor<Completion, FileHistory>;

pub async fn run(options: Options) -> Result<(), Failure> {
    let is_typed = io::stdin().is_terminal();
    let history = if is_typed { history_file() } else { None };
    let mut editor = editor().map_err(unreadable)?;
    let _ = history.as_ref().map(|file| editor.load_history(file));
    if is_typed {
        print_line("Tab completes, `help` lists the verbs, and Ctrl-D ends.")?;
    }
    let (mut grammar, mut runner) = (Grammar::new(), Runner::new(options, None));
    for number in 1.. {
        // On another thread, so that the connection stays alive while the user thinks.
        let prompt = if runner.block.is_open() { "   ...> " } else { "ringkv> " };
        let reading = tokio::task::spawn_blocking(move || (editor.readline(prompt), editor));
        let line;
        (line, editor) = reading.await.map_err(unreadable)?;
        let line = match line {
            Ok(line) if !matches!(line.trim(), "exit" | "quit") => line,
            Ok(_) | Err(ReadlineError::Eof) => break,
            Err(ReadlineError::Interrupted) => continue,
            Err(error) => return Err(unreadable(error)),
        };
        let work = obey(&line, &mut grammar, &mut runner);
        if !is_typed {
            work.await.map_err(|failure| failure.at(format_args!("line {number}")))?;
            continue;
        }
        let done = Signals::ctrl_c()?.interrupt(work).await;
        let interrupted = || Err(Failure::failed("interrupted; it may still take effect"));
        if let Err(failure) = done.unwrap_or_else(interrupted) {
            failure.report();
            runner.block.spoil(&line).iter().for_each(Failure::report);
        }
        let _ = editor.add_history_entry(line);
        let _ = history.as_ref().map(|file| editor.append_history(file));
    }
    runner.block.check_closed()
}

async fn obey(line: &str, grammar: &mut Grammar, runner: &mut Runner) -> Result<(), Failure> {
    let mut step = match grammar.parse(line)? {
        Parsed::Nothing => return Ok(()),
        Parsed::Help(_) if runner.block.is_open() && !line.trim_start().starts_with("help") => {
            return Err(asks_for_help());
        }
        Parsed::Help(text) => return print_line(text.trim_end()),
        Parsed::Step(step) => step,
    };
    step.check(runner.options())?;
    if step.verb_mut().is_some_and(|verb| verb.input().is_some()) {
        return Err(Failure::usage("the shell itself reads standard input; write the value out"));
    }
    let mut output = Output::printed(step.options.or(runner.options()).json);
    if step.expectation.is_none() {
        return runner.carry_out(&step, &mut output).await;
    }
    let (answers, result) = runner.run(&step).await;
    let verdict = step.judge(&answers, result);
    answers.into_iter().try_for_each(|answer| output.put(answer))?;
    if let Some(expected) = verdict? {
        expected.report();
        runner.block.spoil(line).iter().for_each(Failure::report);
    }
    Ok(())
}

fn editor() -> rustyline::Result<Editor> {
    let config = Config::builder().max_history_size(HISTORY_LINES)?.history_ignore_space(true);
    let mut editor = Editor::with_config(config.completion_type(CompletionType::List).build())?;
    editor.set_helper(Some(Completion(Grammar::new())));
    Ok(editor)
}

/// A shell without a home folder works all the same, and forgets.
fn history_file() -> Option<PathBuf> {
    let folder = std::env::home_dir()?.join(".ringkv");
    DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
    Some(folder.join("history"))
}

fn unreadable(error: impl std::fmt::Display) -> Failure {
    Failure::failed(format!("cannot read a line: {error}"))
}

struct Completion(Grammar);

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..cursor].rfind([' ', '\t']).map_or(0, |blank| blank + 1);
        let begun = line[start..cursor].to_lowercase().replace('_', "-");
        let words = match line[..start].split_whitespace().next() {
            None | Some("help") => self.0.verbs(),
            Some(verb) => self.0.flags_of(verb),
        };
        let fitting = words.into_iter().filter(|word| word.starts_with(&begun));
        Ok((start, fitting.map(|word| word + " ").collect()))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}
