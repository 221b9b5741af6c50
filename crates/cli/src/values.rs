//! Reads the values of options: numbers, `NAME=VALUE` and `WHAT@BYTES`.

use std::ops::RangeInclusive;

use readahead_protocol::filter::{self, ALL_SETTINGS, MEMORY_LIMIT, SETTINGS, Settings};
use readahead_protocol::setting::{Setting, Stored};
use readahead_protocol::testdev::{BEHAVIOURS, Behaviour};

/// A registry value, and what to store in it.
pub type Assignment = (Setting, u32);

/// A registry value, and what to store in it or `None` to delete it.
pub type Update = (Setting, Option<u32>);

/// `4096`, `0x1000`, `4k` or `4KiB`, in any letter case. Every unit is a power of 1024.
fn number(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    if let Some(digits) = text.strip_prefix("0x") {
        return u64::from_str_radix(digits, 16).ok();
    }
    let digits = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let shift = match &text[digits.len()..] {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return None,
    };
    let count: u64 = digits.trim_end().parse().ok()?;
    count.checked_mul(1 << shift)
}

/// A bound as people write it, in a form that [`number`] reads back.
fn bound(value: u64) -> String {
    match value {
        1.. if value.is_multiple_of(1 << 20) => format!("{value} ({} MiB)", value >> 20),
        _ => value.to_string(),
    }
}

/// A parser of numbers in `range`.
pub fn within<T: TryFrom<u64>>(
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| {
        number(text)
            .filter(|value| range.contains(value))
            .and_then(|value| T::try_from(value).ok())
            .ok_or_else(|| format!("allowed: {} to {}", range.start(), bound(*range.end())))
    }
}

/// `PoolSize`, `pool_size` and `pool-size` are one name.
fn is_same_name(one: &str, other: &str) -> bool {
    let letters = |name: &str| name.trim().replace(['-', '_'], "").to_ascii_lowercase();
    letters(one) == letters(other)
}

/// Finds `name` among `choices` however it is spelt, or lists the choices.
fn choose<'a, T>(
    kind: &str,
    name: &str,
    choices: impl Iterator<Item = (&'a str, T)> + Clone,
) -> Result<T, String> {
    let found = choices.clone().find(|(known, _)| is_same_name(known, name));
    found.map(|(_, choice)| choice).ok_or_else(|| {
        let known: Vec<_> = choices.map(|(known, _)| known).collect();
        format!("unknown {kind} '{name}'; allowed: {}", known.join(", "))
    })
}

/// Whether a setting is on or off.
fn is_switch(setting: Setting, words: &[&str]) -> bool {
    words.is_empty() && (setting.min, setting.max) == (0, 1)
}

/// The values that a setting takes, where `words` stand for 0, 1 and so on.
fn allowed(setting: Setting, words: &[&str]) -> String {
    let range = format!("{} to {}", setting.min, bound(setting.max.into()));
    match words {
        [] if is_switch(setting, words) => format!("false, true, or {range}"),
        [] => range,
        _ => format!("{}, or {range}", words.join(", ")),
    }
}

fn value_of(
    name: &str,
    setting: Setting,
    words: &[&str],
    text: &str,
) -> Result<Assignment, String> {
    let spellings: &[&[&str]] = match is_switch(setting, words) {
        true => &[&["false", "true"], &["no", "yes"], &["off", "on"]],
        false => &[words],
    };
    let mut numbered = spellings.iter().flat_map(|words| words.iter().zip(0..));
    let value = numbered
        .find_map(|(word, value)| is_same_name(word, text).then_some(value))
        .or_else(|| number(text)?.try_into().ok())
        .filter(|&value| setting.allows(value));
    value.map(|value| (setting, value)).ok_or_else(|| {
        let allowed = allowed(setting, words);
        format!("{name} cannot be '{text}'; allowed: {allowed}")
    })
}

/// The value of `--set`.
pub fn filter_setting(text: &str) -> Result<Assignment, String> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let settings = ALL_SETTINGS.iter().map(|setting| (setting.name, *setting));
    let setting = choose("setting", name, settings)?;
    value_of(setting.name, setting, filter::words(setting), value)
}

/// The value of `--device`.
pub fn device_behaviour(text: &str) -> Result<Assignment, String> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let behaviours = BEHAVIOURS.iter().map(|known| (known.option, known));
    let known: &Behaviour = choose("device behaviour", name, behaviours)?;
    value_of(known.option, known.setting, known.words, value)
}

fn help_line(name: &str, setting: Setting, words: &[&str]) -> String {
    let default = match words.get(setting.default as usize) {
        Some(word) => (*word).to_owned(),
        None => bound(setting.default.into()),
    };
    format!(
        "\n  {name:<16}{} [default: {default}]",
        allowed(setting, words)
    )
}

/// The help of `--set`.
pub fn settings_help() -> String {
    let line = |&setting: &Setting| help_line(setting.name, setting, filter::words(setting));
    let lines: String = ALL_SETTINGS.iter().map(line).collect();
    format!("A setting of the filter{lines}")
}

/// The help of `--device`.
pub fn behaviours_help() -> String {
    let line = |known: &Behaviour| help_line(known.option, known.setting, known.words);
    let lines: String = BEHAVIOURS.iter().map(line).collect();
    format!("A behaviour of the test device{lines}")
}

/// `DEVICE`, without the `\\.\` and the colon that a port may be typed with.
pub fn device_name(text: &str) -> Result<String, String> {
    let text = text.trim();
    let mut prefixes = [r"\\.\", r"\\?\", "//./"].into_iter();
    let name = prefixes.find_map(|prefix| text.strip_prefix(prefix));
    let name = name.unwrap_or(text).trim_end_matches(':');
    if name.is_empty() || name.contains(|c: char| c.is_control() || c == '"') {
        return Err("allowed: COM3, an instance ID, or part of a device's name".into());
    }
    Ok(name.into())
}

/// Whether `name` is `COM` and a number.
pub fn is_port_name(name: &str) -> bool {
    name.split_at_checked(3).is_some_and(|(start, digits)| {
        let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        start.eq_ignore_ascii_case("COM") && is_number
    })
}

/// The test device's `personality=serial`.
pub const SERIAL_PERSONALITY: u32 = 1;

/// The value of `--port-name`.
pub fn port_name(text: &str) -> Result<String, String> {
    let name = device_name(text).ok().filter(|name| is_port_name(name));
    match name.and_then(|name| name[3..].parse::<u16>().ok()) {
        Some(number @ 1..=256) => Ok(format!("COM{number}")),
        _ => Err("allowed: COM1 to COM256".into()),
    }
}

/// The last value given for `setting`.
pub fn assigned(values: &[Assignment], setting: Setting) -> Option<u32> {
    let last = values.iter().rfind(|(known, _)| *known == setting);
    last.map(|&(_, value)| value)
}

/// Refuses settings that are each in range, but that the filter would not take together.
pub fn check_together(values: &[Assignment]) -> Result<(), String> {
    let value = |setting: Setting| assigned(values, setting).unwrap_or(setting.default);
    let resolved = Settings::resolve(|name| {
        let setting = SETTINGS.iter().find(|setting| setting.name == name);
        setting.map_or(Stored::Absent, |setting| Stored::Number(value(*setting)))
    });
    let (read_size, buffer_size) = (value(filter::READ_SIZE), value(filter::BUFFER_SIZE));
    match resolved.replaced.settings().last() {
        None => Ok(()),
        Some(filter::BUFFER_SIZE) => Err(format!(
            "BufferSize cannot be {buffer_size}, which is under ReadSize; allowed: {read_size} to {}",
            bound(filter::BUFFER_SIZE.max.into())
        )),
        Some(_) => Err(format!(
            "PoolSize times ReadSize, plus BufferSize, may be at most {}; with ReadSize {read_size} \
             and BufferSize {buffer_size}, allowed for PoolSize: 1 to {}",
            bound(MEMORY_LIMIT),
            (MEMORY_LIMIT - u64::from(buffer_size)) / u64::from(read_size)
        )),
    }
}

/// Something that happens to a simulated device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    /// D3, then D0.
    Sleep,
    /// PnP stop, then start.
    Rebalance,
    /// Surprise removal.
    Unplug,
}

/// A [`Happening`], and how many bytes are read back before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub what: Happening,
    pub after_bytes: u64,
}

/// The value of `--event`.
pub fn event(text: &str) -> Result<Event, String> {
    let (what, bytes) = text.split_once('@').unwrap_or((text, ""));
    let happenings = [
        ("sleep", Happening::Sleep),
        ("rebalance", Happening::Rebalance),
        ("unplug", Happening::Unplug),
    ];
    Ok(Event {
        what: choose("event", what, happenings.into_iter())?,
        after_bytes: number(bytes).ok_or_else(|| {
            format!("'{bytes}' is no count of bytes; allowed: 0 or more, as in {what}@64k")
        })?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_has_many_spellings() {
        for text in [
            "4096", "4k", "4K", "4KiB", "4 kib", "4kB", "0x1000", "0X1000",
        ] {
            assert_eq!(number(text), Some(4096), "{text}");
        }
        assert_eq!(number("1M"), Some(1 << 20));
        assert_eq!(number("0xb"), Some(11));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in ["", "k", "-1", "1.5k", "4q", "0x", "4é", "99999999999999G"] {
            assert_eq!(number(text), None, "{text}");
        }
    }

    #[test]
    fn a_setting_has_many_spellings() {
        for text in ["PoolSize=4", "pool_size=4", "pool-size=4", " POOLSIZE = 4"] {
            assert_eq!(filter_setting(text), Ok((filter::POOL_SIZE, 4)), "{text}");
        }
        for text in ["Framing=messages", "framing=Messages", "Framing=1"] {
            assert_eq!(filter_setting(text), Ok((filter::FRAMING, 1)), "{text}");
        }
        assert_eq!(filter_setting("Profile=serial"), Ok((filter::PROFILE, 2)));
        for (text, value) in [
            ("needs-file=true", 1),
            ("NeedsFile=on", 1),
            ("needs_file=No", 0),
        ] {
            assert_eq!(device_behaviour(text).unwrap().1, value, "{text}");
        }
        for text in ["Framing=true", "PoolSize=on", "Profile=4", "Profile="] {
            assert!(filter_setting(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_serial_personality_is_the_protocols() {
        assert_eq!(
            device_behaviour("personality=serial").unwrap().1,
            SERIAL_PERSONALITY
        );
    }

    #[test]
    fn a_port_has_many_spellings() {
        for text in ["COM12", "com12", r"\\.\COM12", "COM12:"] {
            assert_eq!(port_name(text).as_deref(), Ok("COM12"), "{text}");
        }
        for text in ["", "COM", "COM0", "COM257", "LPT1", "COM+1", "COé1"] {
            assert!(port_name(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_last_of_a_repeated_setting_counts() {
        let values = ["poolsize=2", "POOLSIZE=3"].map(|text| filter_setting(text).unwrap());
        assert_eq!(assigned(&values, filter::POOL_SIZE), Some(3));
    }
}
