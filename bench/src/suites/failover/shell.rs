//! A `ringkv shell` that increments counters by compare-and-swap, a line at a time.

use std::cell::Cell;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::time::timeout;

use super::counters::Counters;

const ANSWER_WAIT: Duration = Duration::from_secs(60);

/// A shell that reads a pipe ends at its first error, and so does this client.
pub async fn run(
    controller: std::process::Command,
    counters: &Counters,
    is_running: &Cell<bool>,
) -> Result<()> {
    let mut command = Command::from(controller);
    command.arg("shell").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut shell = command.kill_on_drop(true).spawn().context("cannot start a shell")?;
    let (Some(mut input), Some(output), Some(mut errors)) =
        (shell.stdin.take(), shell.stdout.take(), shell.stderr.take())
    else {
        bail!("a shell lacks its pipes");
    };
    let mut answers = BufReader::new(output).lines();
    for counter in counters.each.iter().cycle().take_while(|_| is_running.get()) {
        let (key, old) = (&counter.key, counter.acknowledged.get());
        let exchange = async {
            input.write_all(format!("cas {key} {} --expect {old}\n", old + 1).as_bytes()).await?;
            if answers.next_line().await? == Some(old.to_string()) {
                return Ok(());
            }
            let mut error = String::new();
            errors.read_to_string(&mut error).await?;
            bail!("{}", error.trim_end())
        };
        let call = async { timeout(ANSWER_WAIT, exchange).await.context("a shell hangs")? };
        if !counters.increment(counter, call).await {
            break;
        }
    }
    Ok(())
}
