//! `selftest`: has the test device make raw framework calls, and compares what they did with what
//! Microsoft's published source does.

use anyhow::{Context, Result, ensure};
use clap::Args;
use readahead_protocol::selftest::{CHOSEN, IOCTL_SELFTEST, Kind, MARK, Observed, Query, Row};
use serde::Serialize;

use crate::backend::{Backend, Request, Status};
use crate::{query, stdio};

#[derive(Args, Default)]
pub struct Options {
    /// Print one JSON object, on one line
    #[arg(long)]
    json: bool,
    /// Count a row that had no memory as skipped, as when Driver Verifier fails allocations
    #[arg(long)]
    low_resources: bool,
}

/// Every row's result.
#[derive(Serialize)]
pub struct Results {
    simulated: bool,
    agrees: bool,
    rows: Vec<RowResult>,
}

#[derive(Serialize)]
struct RowResult {
    id: &'static str,
    scenario: &'static str,
    agrees: bool,
    /// With `--low-resources`: it had no memory, so it says nothing of the framework.
    skipped: bool,
    /// Why the row could not go on to its end.
    stopped: Option<String>,
    checks: Vec<CheckResult>,
}

#[derive(Serialize)]
struct CheckResult {
    what: &'static str,
    expected: String,
    /// `None` if the row stopped before this check.
    actual: Option<String>,
}

pub fn run(backend: &impl Backend, options: &Options) -> Result<()> {
    let results = collect(backend, options.low_resources)?;
    stdio::print(match options.json {
        true => serde_json::to_string(&results)?,
        false => results.table(),
    })?;
    results.verdict()
}

/// Runs every row. None depends on the settings, so the device is left as it is.
fn collect<B: Backend>(backend: &B, low_resources: bool) -> Result<Results> {
    let rows = backend.with_handle(|handle| {
        let run = |&row| {
            Ok(RowResult::new(
                row,
                &observe(backend, handle, row)?,
                low_resources,
            ))
        };
        Row::ALL.iter().map(run).collect()
    })?;
    Ok(Results::new(B::SIMULATED, rows))
}

fn observe<B: Backend>(backend: &B, handle: &B::Handle, row: Row) -> Result<Observed> {
    ensure!(!backend.interrupted(), "interrupted");
    let request = Request::Control {
        code: IOCTL_SELFTEST,
        input: &Query { row: row.code() }.to_bytes(),
        output_len: Observed::SIZE,
    };
    let reply = backend.call(handle, request);
    let driver = "the test device";
    let bytes = match reply.status {
        status if status.is_lack_of_memory() => {
            let mut unrun = Observed::default();
            unrun.stopped = status.0;
            return Ok(unrun);
        }
        Status::DEVICE_BUSY => Err(anyhow::anyhow!("another selftest is running")),
        Status::NOT_SUPPORTED | Status::INVALID_DEVICE_REQUEST => Err(query::mismatch(driver)),
        _ => query::accepted(driver, reply),
    };
    (bytes.and_then(|bytes| Observed::from_bytes(&bytes).map_err(|_| query::mismatch(driver))))
        .with_context(|| format!("cannot run row {}", row.id()))
}

fn show(kind: Kind, value: u32) -> String {
    match (kind, value) {
        (Kind::Status, CHOSEN) => "the status given to Reuse".to_owned(),
        (Kind::Status, MARK) => "the status it had".to_owned(),
        (Kind::Status, _) => Status(value).to_string(),
        (Kind::Send, 0) | (Kind::Flag, 1) => "TRUE".to_owned(),
        (Kind::Send, _) => format!("FALSE, {}", Status(value)),
        (Kind::Flag, 0) => "FALSE".to_owned(),
        (Kind::Flag | Kind::Count, _) => value.to_string(),
    }
}

impl RowResult {
    fn new(row: Row, observed: &Observed, low_resources: bool) -> Self {
        let values = observed.values();
        // What differs before the memory runs out is a difference all the same.
        let mut pairs = row.checks().iter().zip(values);
        let had_no_memory = match pairs.find(|(check, value)| check.expected != **value) {
            Some((check, &value)) => {
                matches!(check.kind, Kind::Status | Kind::Send) && Status(value).is_lack_of_memory()
            }
            None => Status(observed.stopped).is_lack_of_memory(),
        };
        let expected = row.checks().iter().map(|check| &check.expected);
        let checks = row
            .checks()
            .iter()
            .enumerate()
            .map(|(index, check)| CheckResult {
                what: check.what,
                expected: show(check.kind, check.expected),
                actual: values.get(index).map(|&value| show(check.kind, value)),
            });
        Self {
            id: row.id(),
            scenario: row.scenario(),
            agrees: observed.stopped == 0 && expected.eq(values),
            skipped: low_resources && had_no_memory,
            stopped: (observed.stopped != 0).then(|| Status(observed.stopped).to_string()),
            checks: checks.collect(),
        }
    }
}

impl Results {
    fn new(simulated: bool, rows: Vec<RowResult>) -> Self {
        Self {
            simulated,
            agrees: rows.iter().all(|row| row.agrees || row.skipped)
                && rows.iter().any(|row| row.agrees),
            rows,
        }
    }

    pub fn table(&self) -> String {
        let line = |mark: &str, what: &str, expected: &str, actual: &str| {
            format!("  {mark:<3}{what:<31}{expected:<36}{actual}\n")
        };
        let mut text = line("", "", "EXPECTED", "ACTUAL");
        for row in &self.rows {
            text += &format!("{}  {}\n", row.id, row.scenario);
            if row.skipped {
                text += "     skipped: it had no memory\n";
                continue;
            }
            for check in &row.checks {
                let actual = check.actual.as_deref().unwrap_or("not reached");
                let mark = if actual == check.expected { "" } else { "!" };
                text += &line(mark, check.what, &check.expected, actual);
            }
            if let Some(status) = &row.stopped {
                text += &line(
                    "!",
                    "the row",
                    "runs to its end",
                    &format!("stopped: {status}"),
                );
            }
        }
        let agreeing = self.rows.iter().filter(|row| row.agrees).count();
        let place = if self.simulated {
            "the simulator"
        } else {
            "this machine's KMDF"
        };
        let skipped = match self.rows.iter().filter(|row| row.skipped).count() {
            0 => String::new(),
            count => format!(" and {count} skipped"),
        };
        text + &format!(
            "{agreeing} of {} rows as expected{skipped}, on {place}",
            self.rows.len()
        )
    }

    /// An error that names the rows that differ, if any do.
    pub fn verdict(&self) -> Result<()> {
        let differing = self.rows.iter().filter(|row| !row.agrees && !row.skipped);
        let ids: Vec<_> = differing.map(|row| row.id).collect();
        ensure!(ids.is_empty(), "not as expected: {}", ids.join(", "));
        ensure!(self.agrees, "no row had the memory to run");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Row a44 expects 1, 0, 1.
    fn a44(values: &[u32], stopped: Status) -> Results {
        Results::new(false, vec![row(values, stopped, false)])
    }

    fn row(values: &[u32], stopped: Status, low_resources: bool) -> RowResult {
        let mut observed = Observed::default();
        observed.stopped = stopped.0;
        values.iter().for_each(|&value| observed.push(value));
        RowResult::new(Row::A44, &observed, low_resources)
    }

    fn marked(results: &Results) -> Vec<String> {
        let table = results.table();
        let lines = table.lines().filter(|line| line.starts_with("  !"));
        (lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))).collect()
    }

    #[test]
    fn a_difference_is_marked_and_fails() {
        assert!(a44(&[1, 0, 1], Status::SUCCESS).verdict().is_ok());

        let results = a44(&[1, 1, 1], Status::SUCCESS);
        assert_eq!(marked(&results), ["! IsCanceled after FALSE TRUE"]);
        let error = results.verdict().unwrap_err();
        assert_eq!(error.to_string(), "not as expected: a44");
    }

    #[test]
    fn with_low_resources_only_a_lack_of_memory_is_skipped() {
        let beside_a_good_row = |values, stopped| {
            let good = row(&[1, 0, 1], Status::SUCCESS, true);
            Results::new(false, vec![good, row(values, stopped, true)])
        };
        let no_memory = Status::INSUFFICIENT_RESOURCES;
        let results = beside_a_good_row(&[1], no_memory);
        assert!(results.verdict().is_ok());
        assert!(
            results
                .table()
                .contains("1 of 2 rows as expected and 1 skipped")
        );

        assert!(beside_a_good_row(&[1, 1], no_memory).verdict().is_err());
        assert!(beside_a_good_row(&[1], Status::TIMEOUT).verdict().is_err());
        let nothing_ran = Results::new(false, vec![row(&[], no_memory, true)]);
        assert!(nothing_ran.verdict().is_err());
    }

    #[test]
    fn a_row_that_stops_early_fails() {
        let results = a44(&[1, 0], Status::INSUFFICIENT_RESOURCES);
        let stopped = "! the row runs to its end stopped: STATUS_INSUFFICIENT_RESOURCES";
        assert_eq!(marked(&results), ["! pending below 1 not reached", stopped]);
        assert!(results.verdict().is_err());
    }
}
