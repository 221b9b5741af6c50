//! A device, as the commands see it.

use std::fmt;

use readahead_protocol::filter::SERVICE;
use readahead_protocol::testdev::HARDWARE_ID;
use serde::Serialize;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Device {
    /// Its instance ID.
    pub id: String,
    /// What Device Manager calls it.
    pub name: String,
    /// `COM3`, if it is a serial port.
    pub port: Option<String>,
    /// The GUID of its setup class.
    pub class: u128,
    pub hardware_ids: Vec<String>,
    /// Its parent's instance ID.
    pub parent: Option<String>,
    pub state: State,
    /// Its driver loads at boot, or Windows will not let it be disabled.
    pub is_essential: bool,
    /// The filter is in its `UpperFilters`.
    pub names_filter: bool,
    /// An INF's `AddFilter` gives it the filter.
    pub inf_adds_filter: bool,
    pub noted: Noted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Running,
    Starting,
    /// It does not run, and Device Manager shows this code.
    Problem(u32),
    Unplugged,
}

/// Which [`Note`](super::registry::Note) a device has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Noted {
    #[default]
    Nothing,
    Attached,
    /// A command was cut short while it changed the device.
    Changing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Serial,
    Hid,
    Other,
}

impl Device {
    pub fn kind(&self) -> Kind {
        // The class driver enumerates collections. Their parent has the same setup class.
        let enumerator = self.id.split('\\').next().unwrap_or_default();
        match self.port {
            Some(_) => Kind::Serial,
            None if enumerator.eq_ignore_ascii_case("HID") => Kind::Hid,
            None => Kind::Other,
        }
    }

    pub fn is_test_device(&self) -> bool {
        self.has_hardware_id(HARDWARE_ID)
    }

    pub fn has_hardware_id(&self, wanted: &str) -> bool {
        (self.hardware_ids.iter()).any(|id| id.eq_ignore_ascii_case(wanted))
    }

    pub fn has_filter(&self) -> bool {
        self.names_filter || self.inf_adds_filter
    }

    /// Whether `detach` has anything to do.
    pub fn is_attached(&self) -> bool {
        self.names_filter || self.noted != Noted::Nothing
    }

    /// Whether `devices` lists it.
    pub fn is_listed(&self) -> bool {
        let is_usual = self.kind() != Kind::Other || self.is_test_device();
        is_usual && self.state != State::Unplugged || self.has_filter() || self.is_attached()
    }

    /// The shortest `DEVICE` that is sure to mean it. An unplugged port's name may be another's now.
    pub fn handle(&self) -> &str {
        match &self.port {
            Some(port) if self.state != State::Unplugged => port,
            _ => &self.id,
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.port {
            Some(port) => formatter.write_str(port),
            None if self.name.is_empty() => formatter.write_str(&self.id),
            None => write!(formatter, "{} ({})", self.name, self.id),
        }
    }
}

impl State {
    /// `CM_PROB_DISABLED`.
    pub const DISABLED: Self = Self::Problem(22);
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = match *self {
            Self::Running => return formatter.write_str("running"),
            Self::Starting => return formatter.write_str("not started"),
            Self::Unplugged => return formatter.write_str("unplugged"),
            Self::DISABLED => return formatter.write_str("disabled"),
            Self::Problem(code) => code,
        };
        let meaning = match code {
            10 => ", its start failed",
            14 => ", Windows must restart",
            19 | 32 => ", a driver that it names is missing or disabled",
            28 => ", it has no driver",
            31 => ", a driver failed its device add",
            37..=39 => ", a driver did not load",
            52 => ", a signature is rejected: is test signing on?",
            _ => "",
        };
        write!(formatter, "stopped (problem code {code}{meaning})")
    }
}

/// Service names match in any letter case.
pub fn is_filter(service: &str) -> bool {
    service.eq_ignore_ascii_case(SERVICE)
}
