//! Reads the values of options: numbers, `NAME=VALUE` and `WHAT@BYTES`.

use std::ops::RangeInclusive;

use readahead_protocol::filter::{self, MEMORY_LIMIT, SETTINGS, Settings};
use readahead_protocol::setting::{Setting, Stored};
use readahead_protocol::testdev::{BEHAVIOURS, Behaviour};

/// A registry value, and what to store in it.
pub type Assignment = (Setting, u32);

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

/// Finds `name` among `choices` in any letter case, or lists the choices.
fn choose<'a, T>(
    kind: &str,
    name: &str,
    choices: impl Iterator<Item = (&'a str, T)> + Clone,
) -> Result<T, String> {
    let found = choices
        .clone()
        .find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
    found.map(|(_, choice)| choice).ok_or_else(|| {
        let known: Vec<_> = choices.map(|(known, _)| known).collect();
        format!("unknown {kind} '{name}'; allowed: {}", known.join(", "))
    })
}

fn numeric(name: &str, setting: Setting, value: &str) -> Result<Assignment, String> {
    match within(setting.min.into()..=setting.max.into())(value) {
        Ok(value) => Ok((setting, value)),
        Err(allowed) => Err(format!("{name} cannot be '{value}'; {allowed}")),
    }
}

/// The value of `--set`.
pub fn filter_setting(text: &str) -> Result<Assignment, String> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let settings = SETTINGS.iter().map(|setting| (setting.name, *setting));
    let setting = choose("setting", name, settings)?;
    numeric(setting.name, setting, value)
}

/// The value of `--device`.
pub fn device_behaviour(text: &str) -> Result<Assignment, String> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let behaviours = BEHAVIOURS.iter().map(|known| (known.option, *known));
    let Behaviour {
        option,
        setting,
        words,
    } = choose("device behaviour", name, behaviours)?;
    if words.is_empty() {
        return numeric(option, setting, value);
    }
    let kind = format!("value of {option}");
    Ok((
        setting,
        choose(&kind, value, words.iter().copied().zip(0..))?,
    ))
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
    fn the_last_of_a_repeated_setting_counts() {
        let values = ["poolsize=2", "POOLSIZE=3"].map(|text| filter_setting(text).unwrap());
        assert_eq!(assigned(&values, filter::POOL_SIZE), Some(3));
    }
}
