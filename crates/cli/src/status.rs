//! `status`: the filter's settings, state and counts.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Args;
use readahead_protocol::filter::{self, PROFILE, Profile, Replaced, SETTINGS, Statistics};
use readahead_protocol::setting::Setting;
use readahead_protocol::status::{Bypass, Condition};
use readahead_protocol::testdev::Counters;
use serde_json::{Map, Value, json};

use crate::args::Configuration;
use crate::backend::Backend;
use crate::progress::TICK;
use crate::query::{self, Reading};
use crate::stdio;
use crate::values::{self, within};

#[derive(Args)]
pub struct Options {
    /// COM3, an instance ID, or a unique part of a device's name [default: the test device, or else
    /// the one device that has the filter]
    #[arg(value_name = "DEVICE", value_parser = values::device_name, conflicts_with_all = ["set", "device"])]
    pub name: Option<String>,
    #[command(flatten)]
    pub configuration: Configuration,
    /// Print one JSON object, on one line
    #[arg(long)]
    json: bool,
    /// Print again every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
    /// With --watch: stop after this many
    #[arg(long, requires = "watch", value_name = "N", value_parser = within::<u64>(1..=u64::MAX))]
    count: Option<u64>,
}

const TICKS_BETWEEN_PRINTS: u32 = 10;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// What is known of one device at one moment.
pub struct Snapshot {
    instance_id: String,
    filter: Statistics,
    /// `None` from a filter that has no control device.
    condition: Option<Condition>,
    /// `None` unless this is the test device, and it could be opened.
    counters: Option<Counters>,
}

impl Snapshot {
    pub fn new(instance_id: &str, reading: Reading) -> Self {
        Self {
            instance_id: instance_id.into(),
            filter: reading.statistics,
            condition: Some(reading.condition),
            counters: None,
        }
    }

    /// The handle is not kept, as it would block a restart, or a user of an exclusive device.
    pub fn of_test_device(backend: &impl Backend) -> Result<Self> {
        let instance_id = backend.instance_id()?;
        if let Some(reading) = query::reading(backend, &instance_id)? {
            // Another program may have the device.
            let counters = backend.with_handle(|handle| query::counters(backend, handle));
            return Ok(Self {
                counters: counters.ok(),
                ..Self::new(&instance_id, reading)
            });
        }
        backend.with_handle(|handle| {
            Ok(Self {
                instance_id,
                filter: query::statistics(backend, handle)?,
                condition: None,
                counters: Some(query::counters(backend, handle)?),
            })
        })
    }
}

/// `status` of the test device.
pub fn run(backend: &impl Backend, options: &Options) -> Result<()> {
    // Merely looking must not restart a device that another program is using.
    if !options.configuration.is_empty() {
        backend.configure(&options.configuration.values())?;
    }
    show(backend, options, || Snapshot::of_test_device(backend))
}

/// Prints what `look` finds, as often as the options say.
pub fn show(
    backend: &impl Backend,
    options: &Options,
    look: impl Fn() -> Result<Snapshot>,
) -> Result<()> {
    let redraw = options.watch && io::stdout().is_terminal() && cfg!(unix);
    for printed in 1.. {
        let snapshot = look()?;
        let text = match (options.json, redraw) {
            (true, _) => snapshot.json().to_string(),
            (false, true) => CLEAR_SCREEN.to_owned() + &snapshot.table(),
            (false, false) => snapshot.table(),
        };
        let goes_on = stdio::print_if_read(text)? && options.watch;
        if !goes_on || options.count == Some(printed) || !pause(backend) {
            break;
        }
    }
    Ok(())
}

/// Waits for the next print. False after Ctrl-C.
fn pause<B: Backend>(backend: &B) -> bool {
    (0..TICKS_BETWEEN_PRINTS).all(|_| {
        backend.sleep(TICK);
        if B::SIMULATED {
            // Simulated time passes in no time, and the reader is a person.
            std::thread::sleep(TICK);
        }
        !backend.interrupted()
    })
}

/// The profile in force, as `--set` takes it.
pub fn profile(condition: &Condition) -> &'static str {
    Profile::from_number(condition.profile).map_or("unknown", Profile::word)
}

/// Why the filter only passes reads through, if it does.
pub fn bypass(condition: &Condition) -> Option<&'static str> {
    let unknown = "for a reason that a newer readaheadctl knows";
    let reason = Bypass::from_number(condition.bypass).map_or(unknown, Bypass::explanation);
    (condition.bypass != 0).then_some(reason)
}

impl Snapshot {
    fn json(&self) -> Value {
        fn object(fields: impl Iterator<Item = (&'static str, u64)>) -> Value {
            Value::Object(Map::from_iter(
                fields.map(|(name, value)| (name.to_owned(), value.into())),
            ))
        }
        let condition = self.condition.as_ref();
        let mut status = object(self.filter.fields());
        let replaced = Replaced(self.filter.replaced_settings).settings();
        status["replaced_settings"] = replaced.map(|setting| setting.name).collect();
        status["instance_id"] = json!(self.instance_id);
        status["profile"] = json!(condition.map(profile));
        status["passing_through"] = json!(condition.and_then(bypass));
        status["peak_buffered_bytes"] = json!(condition.map(|it| it.peak_buffered_bytes));
        status["times_full"] = json!(condition.map(|it| it.times_full));
        status["device"] = json!(self.counters.map(|counters| object(counters.fields())));
        status
    }

    fn table(&self) -> String {
        let row = |name: &str, value: &str, note: &str| format!("  {name:<20}{value:>12}{note}\n");
        let count = |(name, value): (&str, u64)| row(name, &value.to_string(), "");
        let replaced: Vec<Setting> = Replaced(self.filter.replaced_settings).settings().collect();
        let setting = |setting: Setting, value: &str| {
            let note = match replaced.contains(&setting) {
                true => {
                    "  the default, in place of a stored value that is out of range or no REG_DWORD"
                }
                false => "",
            };
            row(setting.name, value, note)
        };

        let mut text = format!("{}\n{}\nSettings\n", self.instance_id, self.summary());
        if let Some(condition) = &self.condition {
            text += &setting(PROFILE, profile(condition));
        }
        // The statistics start with the settings, in their order, and the bits of the replaced ones.
        for (known, (_, value)) in SETTINGS.into_iter().zip(self.filter.fields()) {
            let word = filter::words(known).get(value as usize).copied();
            text += &setting(known, word.unwrap_or(&value.to_string()));
        }
        text += "Filter\n";
        text.extend(self.filter.fields().skip(SETTINGS.len() + 1).map(count));
        if let Some(condition) = &self.condition {
            text += &count(("peak_buffered_bytes", condition.peak_buffered_bytes));
            text += &count(("times_full", condition.times_full));
        }
        if let Some(counters) = &self.counters {
            text += "Test device\n";
            text.extend(counters.fields().map(count));
        }
        text
    }

    fn summary(&self) -> String {
        let Some(condition) = &self.condition else {
            return "This filter has no control device, so only its counts are known.".into();
        };
        if let Some(reason) = bypass(condition) {
            return format!("Only passing through: {reason}.");
        }
        let percent = |bytes: u64| bytes.saturating_mul(100) / self.filter.buffer_size.max(1);
        format!(
            "{}. The buffer is {}% full, and has been {}% full at most.",
            match self.filter.streaming {
                0 => "Waiting for a program to read the device",
                _ => "Reading ahead",
            },
            percent(self.filter.buffered_bytes),
            percent(condition.peak_buffered_bytes),
        )
    }
}

#[cfg(test)]
mod tests {
    use readahead_protocol::filter::Settings;
    use readahead_protocol::setting::Stored;

    use super::*;

    fn snapshot(statistics: Statistics, condition: Condition) -> Snapshot {
        let reading = Reading {
            statistics,
            condition,
        };
        Snapshot::new(r"USB\X\1", reading)
    }

    #[test]
    fn a_replaced_setting_is_named() {
        let settings = Settings::resolve(|name| match name {
            "ReadSize" => Stored::Unusable,
            _ => Stored::Absent,
        });
        let filter = Statistics {
            read_size: settings.read_size.into(),
            replaced_settings: settings.replaced.0,
            ..Statistics::default()
        };
        let snapshot = snapshot(filter, Condition::default());

        assert_eq!(snapshot.json()["replaced_settings"], json!(["ReadSize"]));
        let table = snapshot.table();
        let noted: Vec<_> = table
            .lines()
            .filter(|row| row.contains("default"))
            .collect();
        assert!(matches!(noted[..], [row] if row.contains("ReadSize") && row.contains("4096")));
    }

    #[test]
    fn the_fill_is_shown_or_else_why_there_is_none() {
        let filter = Statistics {
            streaming: 1,
            buffer_size: 1000,
            buffered_bytes: 250,
            ..Statistics::default()
        };
        let mut condition = Condition {
            profile: Profile::Serial as u64,
            bypass: 0,
            peak_buffered_bytes: 1000,
            times_full: 3,
        };
        let working = snapshot(filter, condition);
        assert!(working.table().contains("25% full, and has been 100% full"));
        let json = working.json();
        assert_eq!(json["profile"], "serial");
        assert_eq!(json["times_full"], 3);
        assert_eq!(json["passing_through"], Value::Null);

        condition.bypass = Bypass::TimeoutsRefused as u64;
        let (idle, why) = (snapshot(filter, condition), Bypass::TimeoutsRefused);
        assert!(idle.table().contains(why.explanation()));
        assert_eq!(idle.json()["passing_through"], why.explanation());
    }
}
