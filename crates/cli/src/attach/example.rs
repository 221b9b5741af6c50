//! The machine that `--dry-run` assumes away from Windows: one device, which has the name given.

use anyhow::Result;
use readahead_protocol::filter::{PROFILE, Profile, READ_SIZE, SERVICE};

use super::device::{Device, Kind};
use super::registry::{Entries, Setup};
use super::{Inspect, Presence};
use crate::values::is_port_name;

pub const CAVEAT: &str = "rem This is not Windows, so the device is made up: it has no other \
                          filter, and HID reports of 64 bytes.";
const REPORT_LENGTH: u32 = 64;

pub struct Example(Device);

impl Example {
    pub fn new(name: &str, names_filter: bool) -> Self {
        let is_instance_id = name.contains('\\');
        Self(Device {
            id: if is_instance_id { name } else { "INSTANCE_ID" }.into(),
            name: name.into(),
            port: is_port_name(name).then(|| name.to_ascii_uppercase()),
            names_filter,
            ..Device::default()
        })
    }
}

impl Inspect for Example {
    fn devices(&self) -> Result<Vec<Device>> {
        Ok(vec![self.0.clone()])
    }

    fn device(&self, _: &str) -> Result<Device> {
        Ok(self.0.clone())
    }

    fn entries(&self, _: &str) -> Result<Entries> {
        if !self.0.names_filter {
            return Ok(Entries::default());
        }
        let mut setup = Setup::default();
        match self.0.kind() {
            Kind::Serial => setup.set(PROFILE.name, Profile::Serial as u32),
            Kind::Hid => {
                setup.set(PROFILE.name, Profile::Hid as u32);
                setup.set(READ_SIZE.name, REPORT_LENGTH);
            }
            Kind::Other => {}
        }
        Ok(Entries {
            upper_filters: vec![SERVICE.into()],
            note: setup.note(),
            values: setup.values,
        })
    }

    fn require_filter(&self) -> Result<()> {
        Ok(())
    }

    fn report_length(&self, _: &str) -> Result<u32> {
        Ok(REPORT_LENGTH)
    }

    fn presence(&self, _: &str) -> Result<Presence> {
        Ok(Presence::Hidden)
    }
}
