//! From a line of text to a step.

use clap::{Args, Command, CommandFactory, FromArgMatches, Parser};

use super::step::{Action, Expectation, Step};
use crate::cli::failure::Failure;
use crate::cli::node::NodeFlags;
use crate::cli::options::Options;
use crate::cli::parsing;

const ARROW: &str = "=>";

/// Write one verb a line. `=> TEXT` after it states what it should print.
#[derive(Parser)]
#[command(name = "", no_binary_name = true, override_usage = "VERB [ARGUMENTS] [=> EXPECTED]")]
struct Words {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    action: Action,
}

pub struct Grammar(Command);

pub enum Parsed {
    /// A blank line, or a comment.
    Nothing,
    Help(String),
    Step(Box<Step>),
}

impl Grammar {
    pub fn new() -> Self {
        let mut command = parsing::with_aliases(Words::command());
        command.build();
        Self(command)
    }

    pub fn parse(&mut self, line: &str) -> Result<Parsed, Failure> {
        // Files that were joined end to end have byte-order marks inside.
        let line = line.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let (text, expected) = divide(line);
        let mut words = split(text)?;
        match words.first_mut() {
            Some(verb) => verb.make_ascii_lowercase(),
            None if expected.is_none() => return Ok(Parsed::Nothing),
            None => return Err(Failure::usage("`=>` belongs after a verb, on the same line")),
        }
        let matches = self.0.try_get_matches_from_mut(words);
        match matches.and_then(|matches| Words::from_arg_matches(&matches)) {
            Ok(Words { options, action }) => {
                let expectation = expected.map(expectation).transpose()?;
                let text = text.trim_end().replace('\t', " ");
                Ok(Parsed::Step(Box::new(Step { text, action, options, expectation })))
            }
            Err(help) if parsing::is_help(&help) => Ok(Parsed::Help(help.render().to_string())),
            Err(error) => Err(parsing::explain(&error, "help` in `ringkv shell")),
        }
    }

    pub fn verbs(&self) -> Vec<String> {
        self.0.get_subcommands().map(|verb| verb.get_name().to_owned()).collect()
    }

    pub fn flags_of(&self, verb: &str) -> Vec<String> {
        let node = NodeFlags::augment_args(Command::new("start"));
        let verb = match verb.to_lowercase().as_str() {
            "start" => Some(&node),
            verb => self.0.find_subcommand(verb),
        };
        let flags = verb.into_iter().flat_map(Command::get_arguments);
        flags.filter_map(|flag| Some(format!("--{}", flag.get_long()?))).collect()
    }
}

/// The verb's part of a line and the expectation's, without the comment. Splitting into words
/// first would lose whether an arrow was quoted.
fn divide(line: &str) -> (&str, Option<&str>) {
    let is_blank = |c: char| c == ' ' || c == '\t';
    let (mut quote, mut is_escaped, mut starts_word) = (None, false, true);
    let (mut arrow, mut end) = (None, line.len());
    for (at, character) in line.char_indices() {
        let at_start = std::mem::take(&mut starts_word);
        match (quote, character) {
            _ if std::mem::take(&mut is_escaped) => {}
            (None | Some('"'), '\\') => is_escaped = true,
            (Some(open), _) => quote = quote.filter(|_| character != open),
            (None, '"' | '\'') => quote = Some(character),
            (None, '#') if at_start => {
                end = at;
                break;
            }
            (None, '=') if at_start && line[at..].split(is_blank).next() == Some(ARROW) => {
                arrow = arrow.or(Some(at));
            }
            (None, _) => starts_word = is_blank(character),
        }
    }
    (&line[..arrow.unwrap_or(end)], arrow.map(|at| &line[at + ARROW.len()..end]))
}

fn split(text: &str) -> Result<Vec<String>, Failure> {
    shlex::split(text).ok_or_else(|| {
        Failure::usage(
            "a quote is not closed, or the line ends in \\; close it, or put \\ before it",
        )
    })
}

fn expectation(text: &str) -> Result<Expectation, Failure> {
    match text.trim() {
        "" => Err(Failure::usage("nothing follows `=>`; write \"\" to expect an empty value")),
        word if word.eq_ignore_ascii_case("failure") => Ok(Expectation::Failure),
        written => {
            Ok(Expectation::Output { words: split(text)?.join(" "), written: written.to_owned() })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::divide;

    #[test]
    fn only_bare_arrows_and_hashes_are_syntax() {
        assert_eq!(divide("store a b => c d # e => f"), ("store a b ", Some(" c d ")));
        assert_eq!(divide("retrieve a\t=>\t'#'"), ("retrieve a\t", Some("\t'#'")));
        assert_eq!(divide("verify # it's => 1"), ("verify ", None));
        for data in
            [r#"store "=>" '#'"#, r#"store "a \" => #" b#c"#, r"store a\ => \#", "store a=> =>b"]
        {
            assert_eq!(divide(data), (data, None));
        }
    }
}
