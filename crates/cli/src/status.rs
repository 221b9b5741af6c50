//! `status`: the filter's settings, state and counts.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Args;
use readahead_protocol::filter::{Replaced, SETTINGS, Statistics};
use readahead_protocol::testdev::Counters;
use serde_json::{Map, Value};

use crate::args::Configuration;
use crate::backend::Backend;
use crate::progress::TICK;
use crate::values::within;
use crate::{query, stdio};

#[derive(Args)]
pub struct Options {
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

pub fn run<B: Backend>(backend: &B, options: &Options) -> Result<()> {
    let configuration = &options.configuration;
    // Merely looking must not restart a device that another program is using.
    if !(configuration.set.is_empty() && configuration.device.is_empty()) {
        backend.configure(&configuration.values())?;
    }
    let redraw = options.watch && io::stdout().is_terminal() && cfg!(unix);
    for printed in 1.. {
        // The handle is not kept, as it would block a restart, or a user of an exclusive device.
        let (filter, device) = backend.with_handle(|handle| {
            let filter = query::statistics(backend, handle)?;
            Ok((filter, query::counters(backend, handle)?))
        })?;
        let text = match (options.json, redraw) {
            (true, _) => json(&filter, &device).to_string(),
            (false, true) => CLEAR_SCREEN.to_owned() + &table(&filter, &device),
            (false, false) => table(&filter, &device),
        };
        stdio::print(text)?;
        if !options.watch || options.count == Some(printed) || !pause(backend) {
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

fn json(filter: &Statistics, device: &Counters) -> Value {
    fn object(fields: impl Iterator<Item = (&'static str, u64)>) -> Value {
        Value::Object(Map::from_iter(
            fields.map(|(name, value)| (name.to_owned(), value.into())),
        ))
    }
    let mut status = object(filter.fields());
    let replaced = Replaced(filter.replaced_settings).settings();
    status["replaced_settings"] = replaced.map(|setting| setting.name).collect();
    status["device"] = object(device.fields());
    status
}

fn table(filter: &Statistics, device: &Counters) -> String {
    let row = |name: &str, value: u64, note: &str| format!("  {name:<18}{value:>12}{note}\n");
    let replaced: Vec<_> = Replaced(filter.replaced_settings).settings().collect();
    // The statistics start with the settings, in their order, and the bits of the replaced ones.
    let mut text = "Settings\n".to_owned();
    for (setting, (_, value)) in SETTINGS.iter().zip(filter.fields()) {
        let note = if replaced.contains(setting) {
            "  the default, in place of a stored value that is out of range or no REG_DWORD"
        } else {
            ""
        };
        text += &row(setting.name, value, note);
    }
    text += "Filter\n";
    let counts = filter.fields().skip(SETTINGS.len() + 1);
    text.extend(counts.map(|(name, value)| row(name, value, "")));
    text += "Test device\n";
    text.extend(device.fields().map(|(name, value)| row(name, value, "")));
    text
}

#[cfg(test)]
mod tests {
    use readahead_protocol::filter::Settings;
    use readahead_protocol::setting::Stored;

    use super::*;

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
        let device = Counters::default();

        let names = &json(&filter, &device)["replaced_settings"];
        assert_eq!(*names, serde_json::json!(["ReadSize"]));
        let table = table(&filter, &device);
        let noted: Vec<_> = table
            .lines()
            .filter(|row| row.contains("default"))
            .collect();
        assert!(matches!(noted[..], [row] if row.contains("ReadSize") && row.contains("4096")));
    }
}
