//! Shows a script as it runs: each step, with its answer beside it.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use super::step::{Step, Verdict};
use crate::cli::failure::Failure;
use crate::cli::output::{Answer, counted, escaped, json_line, print_line};

const STEP_WIDTH: usize = 36;
const NOTABLY_SLOW: Duration = Duration::from_millis(100);

const BOLD: u8 = 1;
const DIM: u8 = 2;
const RED: u8 = 31;
const GREEN: u8 = 32;
const CYAN: u8 = 36;

pub struct Transcript {
    /// Then it shows only the answers, a line each.
    is_json: bool,
    has_colour: bool,
    began: Instant,
    steps: usize,
    expectations: usize,
}

impl Transcript {
    pub fn new(is_json: bool) -> Self {
        let has_colour = io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        Self { is_json, has_colour, began: Instant::now(), steps: 0, expectations: 0 }
    }

    /// A comment, or a blank line.
    pub fn remark(&self, line: &str) -> Result<(), Failure> {
        self.say(self.paint(BOLD, &escaped(line.trim().replace('\t', " ").as_bytes())))
    }

    pub fn step(
        &mut self,
        step: &Step,
        answers: &[Answer],
        verdict: &Verdict,
        took: Duration,
    ) -> Result<(), Failure> {
        self.steps += 1;
        self.expectations += usize::from(step.expectation.is_some());
        if self.is_json {
            return answers.iter().try_for_each(|answer| print_line(json_line(&answer.json)));
        }
        let mark = match (verdict, &step.expectation) {
            (Err(_), _) => self.paint(RED, "✗"),
            (Ok(_), Some(_)) => self.paint(GREEN, "✓"),
            (Ok(_), None) => " ".into(),
        };
        let form = |it: &Answer| if step.options.json { json_line(&it.json) } else { it.shown() };
        let answer = match verdict {
            Ok(Some(failure)) => format!("fails: {}", escaped(failure.message.as_bytes())),
            _ => answers.iter().map(form).collect::<Vec<_>>().join("\n"),
        };
        let (beside, below) = if answer.contains('\n') { ("", &*answer) } else { (&*answer, "") };
        let took = if took < NOTABLY_SLOW { String::new() } else { format!("({})", seconds(took)) };
        let text = escaped(step.text.as_bytes());
        let (beside, took) = (self.paint(CYAN, beside), self.paint(DIM, &took));
        self.say(format!("{mark} {text:STEP_WIDTH$} {beside} {took}"))?;
        below.lines().try_for_each(|line| self.say(format!("    {}", self.paint(CYAN, line))))
    }

    pub fn finish(self) -> Result<(), Failure> {
        self.say(format!(
            "\n{} {} in {}, {} met",
            self.paint(GREEN, "passed:"),
            counted(self.steps, "step"),
            seconds(self.began.elapsed()),
            counted(self.expectations, "expectation"),
        ))
    }

    fn say(&self, line: String) -> Result<(), Failure> {
        if self.is_json { Ok(()) } else { print_line(line.trim_end()) }
    }

    fn paint(&self, style: u8, text: &str) -> String {
        let is_painted = self.has_colour && !text.is_empty();
        if is_painted { format!("\x1b[{style}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

fn seconds(duration: Duration) -> String {
    format!("{:.1}s", duration.as_secs_f64())
}
