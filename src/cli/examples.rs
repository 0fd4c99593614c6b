//! The examples at the end of each command's help.

use clap::Command;

/// Each command with its examples, a line each.
const EXAMPLES: &[(&str, &str)] = &[
    (
        "node",
        "node --name a --redis 127.0.0.1:6379 --http 127.0.0.1:7480
        node --name b --listen 127.0.0.1:7401 --join 127.0.0.1:7400
        node --name c --listen 192.0.2.3:7400 --join 192.0.2.1:7400 --tls /etc/ringkv",
    ),
    (
        "up",
        "up
        up --nodes 5 --partition ordered",
    ),
    ("run", "run examples/tour.ring"),
    ("txn", "txn examples/accounts.txn"),
    (
        "watch",
        "watch leader
        watch --prefix config: --initial --json",
    ),
    ("shell", "shell --node 127.0.0.1:7401"),
    ("certs", "certs tls --host kv1.example.com,192.0.2.1"),
    ("completions", "completions bash > /etc/bash_completion.d/ringkv"),
    ("recover", "recover --from old/a --from old/d --name a --data new/a"),
    (
        "torture",
        "torture --duration 10m --seed 7
        torture --partition ordered",
    ),
    (
        "store",
        "store apple red
        store session 42 --ttl 30s
        store photo - < photo.jpg",
    ),
    ("retrieve", "retrieve apple --via 2 --json"),
    ("delete", "delete apple"),
    (
        "compare-and-swap",
        "cas lock mine
        cas lock --delete --expect mine",
    ),
    ("first-key", "first-key"),
    ("last-key", "last-key --json"),
    ("num-keys", "num-keys --relaxed"),
    (
        "range",
        "range --prefix user: --limit 10
        range --from a --to n --reverse",
    ),
    ("snapshot", "snapshot backup.jsonl"),
    ("restore", "restore backup.jsonl --merge"),
    ("node-list", "node-list"),
    (
        "leave",
        "leave b --dry-run
        leave b",
    ),
    ("evict", "evict c"),
    ("capacity", "capacity b 2.5 --dry-run"),
    ("wait", "wait --nodes 3"),
    ("status", "status --json"),
];

fn lines(examples: &str) -> impl Iterator<Item = String> {
    examples.lines().map(|line| format!("ringkv {}", line.trim()))
}

pub fn with_examples(grammar: Command) -> Command {
    EXAMPLES.iter().fold(grammar, |grammar, (name, examples)| {
        let text = lines(examples).fold("Examples:".to_owned(), |text, line| text + "\n  " + &line);
        grammar.mut_subcommand(name, |command| command.after_help(text))
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::CommandLine;

    #[test]
    fn every_command_has_examples_that_parse() {
        let grammar = CommandLine::command();
        for command in grammar.get_subcommands().map(Command::get_name) {
            let (_, examples) = EXAMPLES.iter().find(|it| it.0 == command).expect(command);
            for line in lines(examples) {
                let words = line.split(' ').take_while(|word| !["<", ">"].contains(word));
                let matches = grammar.clone().try_get_matches_from(words).expect(&line);
                assert_eq!(matches.subcommand_name(), Some(command));
            }
        }
    }
}
