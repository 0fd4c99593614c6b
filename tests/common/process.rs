//! A child process whose output goes to files, so that it never blocks on a full pipe.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::eventually;

/// It is killed when dropped.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::piped());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    /// Gives it all of its standard input. It need not read it.
    pub fn feed(mut self, input: &[u8]) -> Self {
        let _ = self.child.stdin.take().unwrap().write_all(input);
        self
    }

    pub fn write_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        text_of(self.stdout.path())
    }

    pub fn stderr(&self) -> String {
        text_of(self.stderr.path())
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        eventually(&format!("{words:?} is logged"), || self.stderr().contains(words).then_some(()));
    }

    /// Waits for a whole line of standard output that has `marker`, and gives the word after it.
    #[track_caller]
    pub fn word_after(&mut self, marker: &str) -> String {
        eventually(&format!("{marker:?} is printed"), || {
            let (ended, stdout) = (self.child.try_wait().unwrap(), self.stdout());
            let line = stdout.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(line.is_some() || ended.is_none(), "it ended early: {stdout}{}", self.stderr());
            Some(line?.0.split([' ', ',']).next()?.to_owned())
        })
    }

    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        let status = eventually("the process ends", || self.child.try_wait().unwrap());
        let stdout = fs::read(self.stdout.path()).unwrap();
        Outcome { code: status.code(), stdout, stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- {}{last}", self.stdout());
        }
    }
}

impl Outcome {
    /// What it printed, without the last line break. It must have succeeded.
    #[track_caller]
    pub fn text(&self) -> String {
        let text = String::from_utf8_lossy(&self.stdout);
        assert_eq!(self.code, Some(0), "{text}{}", self.stderr);
        text.strip_suffix('\n').unwrap_or(&text).to_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// It must have ended with this status, and with one line that has these words.
    #[track_caller]
    pub fn assert_error(&self, code: i32, words: &str) {
        let Self { stderr, .. } = self;
        assert!(stderr.contains(words), "no {words:?} in {stderr:?}");
        assert_eq!((self.code, stderr.lines().count()), (Some(code), 1), "{stderr}");
    }
}

fn text_of(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
