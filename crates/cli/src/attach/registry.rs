//! What the registry holds about the filter on one device.

use std::collections::BTreeMap;

use readahead_protocol::filter::SERVICE;
use readahead_protocol::setting::Stored;
use serde::{Deserialize, Serialize};

use super::device::{Noted, is_filter};

/// The value under the device's hardware key that holds its [`Note`], as JSON.
pub const NOTE: &str = "ReadaheadRecord";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entries {
    /// From the bottom up.
    pub upper_filters: Vec<String>,
    /// The values of the hardware key that are named like one of the filter's settings.
    pub values: BTreeMap<String, Value>,
    pub note: Option<Note>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Number(u32),
    /// Of any other type than `REG_DWORD`.
    Other {
        kind: u32,
        bytes: Vec<u8>,
    },
}

/// The values that `attach` has set, each with what it was before. The key belongs to the device's
/// own driver, which may have had a value of the same name.
pub type Originals = BTreeMap<String, Option<Value>>;

/// What is ours to undo. It lives beside what it describes, so it goes when the device does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Note {
    Attached(Originals),
    /// Stored before a change and replaced after it, so it outlasts a kill or a loss of power.
    Changing {
        before: Setup,
    },
}

/// All that `attach` and `detach` change on a device. Other filters are no part of it, so putting it
/// back later spares those that have come or gone in between.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// The filter's place in `UpperFilters`.
    pub position: Option<usize>,
    pub values: BTreeMap<String, Value>,
    pub originals: Originals,
}

impl Note {
    pub fn noted(&self) -> Noted {
        match self {
            Self::Attached(_) => Noted::Attached,
            Self::Changing { .. } => Noted::Changing,
        }
    }
}

impl Entries {
    /// The setup that the last command to finish has left.
    pub fn setup(&self) -> Setup {
        let originals = match &self.note {
            Some(Note::Changing { before }) => return before.clone(),
            Some(Note::Attached(originals)) => originals.clone(),
            None => Originals::new(),
        };
        Setup {
            position: self.upper_filters.iter().position(|name| is_filter(name)),
            values: self.values.clone(),
            originals,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        matches!(self.note, Some(Note::Changing { .. }))
    }

    /// The list with the filter at `position` or not in it, or `None` if it is so already.
    pub fn upper_filters_with(&self, position: Option<usize>) -> Option<Vec<String>> {
        let mut filters = self.upper_filters.clone();
        if filters.iter().position(|name| is_filter(name)) == position {
            return None;
        }
        filters.retain(|name| !is_filter(name));
        if let Some(position) = position {
            filters.insert(position.min(filters.len()), SERVICE.into());
        }
        Some(filters)
    }
}

impl Setup {
    pub fn stored(&self, name: &str) -> Stored {
        match self.values.get(name) {
            None => Stored::Absent,
            Some(&Value::Number(number)) => Stored::Number(number),
            Some(Value::Other { .. }) => Stored::Unusable,
        }
    }

    pub fn set(&mut self, name: &str, number: u32) {
        let old = self.values.insert(name.into(), Value::Number(number));
        if old != Some(Value::Number(number)) {
            self.originals.entry(name.into()).or_insert(old);
        }
    }

    /// As it was before the first `attach`.
    pub fn without_filter(&self) -> Self {
        let mut values = self.values.clone();
        for (name, original) in self.originals.clone() {
            match original {
                Some(value) => values.insert(name, value),
                None => values.remove(&name),
            };
        }
        Self {
            values,
            ..Self::default()
        }
    }

    pub fn note(&self) -> Option<Note> {
        (!self.originals.is_empty()).then(|| Note::Attached(self.originals.clone()))
    }
}
