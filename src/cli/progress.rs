//! A bar for work that takes a while. It is drawn only if standard error is a terminal.

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use ringkv::Status;

use super::output::counted;

/// It is wiped when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(title: String) -> Self {
        let style = ProgressStyle::with_template("{spinner} {prefix} {bar:24.cyan/dim} {wide_msg}");
        let style = style.expect("the template is valid").progress_chars("━╸─");
        let bar = ProgressBar::new(1).with_style(style).with_prefix(title);
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    pub fn show_keys(&self, done: ringkv::Progress) {
        let keys = counted(done.keys as usize, "key");
        self.0.update(|bar| {
            bar.set_len(done.total.unwrap_or(1));
            bar.set_pos(if done.checking { 0 } else { done.keys });
        });
        self.0.set_message(if done.checking { format!("checking the file: {keys}") } else { keys });
    }

    pub fn show(&self, status: &Status) {
        let steps = self.0.length().unwrap_or_default().max(status.steps_left);
        let down = status.nodes.iter().filter(|node| !node.up);
        let down: String = down.map(|node| format!(", {} is down", node.name)).collect();
        self.0.update(|bar| {
            bar.set_len(steps);
            bar.set_pos(steps - status.steps_left);
        });
        self.0.set_message(format!(
            "{}, {} left, {} copied{down}",
            counted(status.nodes.len(), "node"),
            counted(status.steps_left as usize, "step"),
            HumanBytes(status.copied_bytes),
        ));
    }
}
