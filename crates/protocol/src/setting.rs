//! Settings: `REG_DWORD` values under a device's hardware key, read when the device is added.

/// The name, default and range of one registry value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    /// The value's name.
    pub name: &'static str,
    /// What applies when the value is absent or unusable.
    pub default: u32,
    /// The least value allowed.
    pub min: u32,
    /// The greatest value allowed.
    pub max: u32,
}

/// What the registry holds under a setting's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// No such value.
    Absent,
    /// A value of another type, or one that could not be read.
    Unusable,
    /// A `REG_DWORD`.
    Number(u32),
}

impl Setting {
    pub(crate) const fn new(name: &'static str, default: u32, min: u32, max: u32) -> Self {
        Self {
            name,
            default,
            min,
            max,
        }
    }

    /// Whether `value` is in range.
    pub const fn allows(&self, value: u32) -> bool {
        self.min <= value && value <= self.max
    }

    /// The value in force, or `None` if what is stored must give way to the default.
    pub const fn accept(&self, stored: Stored) -> Option<u32> {
        match stored {
            Stored::Absent => Some(self.default),
            Stored::Number(value) if self.allows(value) => Some(value),
            Stored::Number(_) | Stored::Unusable => None,
        }
    }
}
