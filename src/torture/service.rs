//! The operations that should have been served, and the errors that they got all the same.

use std::cell::RefCell;
use std::fmt;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use ringkv::{Bytes, Error};

use super::cannot;
use super::timeline::Timeline;
use crate::cli::failure::Failure;
use crate::cli::output::{counted, escaped};

const LOG: &str = "errors.log";
/// A call with a shorter timeout may rightly give up during a failover.
const OUTLASTS_A_FAILOVER: Duration = Duration::from_secs(2);
const ERRORS_SHOWN: usize = 5;

pub struct Service {
    pub timeline: Rc<Timeline>,
    log: File,
    tally: RefCell<Tally>,
}

#[derive(Default)]
struct Tally {
    calls: usize,
    calls_in_faults: usize,
    errors: usize,
    first_errors: Vec<String>,
    longest_wait: Duration,
}

/// An operation on one key.
pub struct Call<'a> {
    pub client: &'a str,
    pub key: &'a Bytes,
    pub timeout: Duration,
    pub start: Instant,
}

impl Service {
    pub fn new(folder: &Path) -> Result<Self, Failure> {
        let log = File::create(folder.join(LOG)).map_err(cannot("make a log"))?;
        Ok(Self { timeline: Rc::default(), log, tally: RefCell::default() })
    }

    /// Takes a call that has just ended.
    pub fn judge(&self, Call { client, key, timeout, start }: Call, error: Option<&Error>) {
        let end = Instant::now();
        if timeout < OUTLASTS_A_FAILOVER || !self.timeline.spares(client, start, end) {
            return;
        }
        let (faults, wait) = (self.timeline.during(start, end), end - start);
        let mut tally = self.tally.borrow_mut();
        tally.calls += 1;
        tally.calls_in_faults += usize::from(!faults.is_empty());
        tally.longest_wait = tally.longest_wait.max(wait);
        let Some(error) = error else { return };
        let (now, key) = (humantime::format_rfc3339_millis(SystemTime::now()), escaped(key));
        let line = format!(
            "{now} {client} {key}, after {wait:.2?} of {timeout:.2?} in {faults:?}: {error}"
        );
        // The report counts the error even if the log cannot take it.
        let _ = writeln!(&self.log, "{line}");
        tally.errors += 1;
        if tally.first_errors.len() < ERRORS_SHOWN {
            tally.first_errors.push(line);
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tally = self.tally.borrow();
        write!(
            f,
            "service:    {} should have been served ({} of them during a fault), {}, longest wait \
             {:.2} s",
            counted(tally.calls, "operation"),
            tally.calls_in_faults,
            counted(tally.errors, "error"),
            tally.longest_wait.as_secs_f64(),
        )?;
        tally.first_errors.iter().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::torture::timeline::Fault;

    #[test]
    fn only_the_errors_of_patient_calls_to_a_majority_are_counted_and_logged() {
        let folder = tempfile::tempdir().unwrap();
        let Ok(service) = Service::new(folder.path()) else { panic!("no log") };
        let judge = |key: &'static str, seconds, error: Option<&Error>| {
            let (timeout, start) = (Duration::from_secs(seconds), Instant::now());
            service.judge(Call { client: "client1", key: &key.into(), timeout, start }, error);
        };
        let error = Some(&Error::Unknown("no answer".into()));
        judge("calm", 5, None);
        service.timeline.begin(&Fault::Down("a".into()), Instant::now());
        judge("hurried", 1, error);
        judge("patient", 2, error);
        service.timeline.begin(&Fault::Down("b".into()), Instant::now());
        judge("hopeless", 5, error);

        let (report, log) = (service.to_string(), fs::read_to_string(folder.path().join(LOG)));
        let (counts, shown) = report.split_once("\n  ").unwrap();
        let expected = "2 operations should have been served (1 of them during a fault), 1 error,";
        assert!(counts.contains(expected), "{report}");
        assert!(shown.contains("client1 patient") && shown.contains("no answer"), "{report}");
        assert_eq!(log.unwrap().trim_end(), shown);
    }
}
