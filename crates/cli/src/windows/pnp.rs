//! This machine's devices, for `devices`, `attach` and `detach`.

use std::fs::OpenOptions;
use std::os::windows::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use readahead_protocol::filter::{ALL_SETTINGS, SERVICE};
use readahead_protocol::testdev::PERSONALITY;
use windows_registry::{Key, LOCAL_MACHINE, Type};
use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    DN_DISABLEABLE, DN_HAS_PROBLEM, DN_STARTED, SPDRP_DEVICEDESC, SPDRP_FRIENDLYNAME,
    SPDRP_HARDWAREID, SPDRP_LOWERFILTERS, SPDRP_SERVICE, SPDRP_UPPERFILTERS,
};
use windows_sys::Win32::Devices::Properties::{DEVPKEY_Device_Parent, DEVPKEY_Device_Stack};
use windows_sys::Win32::Foundation::{
    DEVPROPKEY, ERROR_ACCESS_DENIED, ERROR_BUSY, ERROR_SHARING_VIOLATION,
};
use windows_sys::core::GUID;

use super::device_set::Node;
use super::tools::{self, Outcome};
use super::{RESTART_TIMEOUT, Windows, hid, is_one_of, registry, system};
use crate::attach::device::{Device, Noted, State, is_filter};
use crate::attach::registry::{Entries, NOTE, Note, Value};
use crate::attach::{Alter, Inspect, Presence, Restart};
use crate::progress::TICK;
use crate::setup::tool::Program::Pnputil;
use crate::{interrupt, query, values};

/// The value under a port's hardware key that holds `COM3`.
pub const PORT_NAME: &str = "PortName";

/// `DEVPKEY_Device_CompoundUpperFilters`: `UpperFilters`, and what INFs add with `AddFilter`.
const ALL_UPPER_FILTERS: DEVPROPKEY = DEVPROPKEY {
    fmtid: GUID::from_u128(0x83da6326_97a6_4088_9453_a1923f573b29),
    pid: 22,
};
const SERVICES: &str = r"SYSTEM\CurrentControlSet\Services";
const CLASSES: &str = r"SYSTEM\CurrentControlSet\Control\Class";
const SERVICE_BOOT_START: u32 = 0;
const SERVICE_DISABLED: u32 = 4;

pub struct Pnp {
    /// How long pnputil may take.
    timeout: Duration,
}

impl Default for Pnp {
    fn default() -> Self {
        Self::with_timeout(RESTART_TIMEOUT)
    }
}

impl Pnp {
    pub fn with_timeout(timeout: Duration) -> Self {
        Self { timeout }
    }
}

fn open(id: &str) -> Result<Node> {
    Node::open(id).with_context(|| format!("cannot find the device {id}"))
}

fn key_to_write(id: &str) -> Result<Key> {
    (open(id)?.key_to_write()).with_context(|| format!("cannot open the hardware key of {id}"))
}

/// What cannot be read is left out, so that one odd device does not hide the rest. The exception is
/// `UpperFilters`, on which `uninstall` relies.
fn describe(node: &Node) -> Result<Device> {
    let id = node.instance_id()?;
    let first = |strings: io::Result<Vec<String>>| strings.ok()?.into_iter().next();
    let count = |filters: Vec<String>| filters.iter().filter(|name| is_filter(name)).count();
    let named = node.strings(SPDRP_UPPERFILTERS).map(count);
    let named = named.with_context(|| format!("cannot read the upper filters of {id}"))?;
    let status = node.status();
    let has = |flag: u32| status.as_ref().is_some_and(|it| it.flags & flag != 0);
    let start_type = first(node.strings(SPDRP_SERVICE))
        .and_then(|service| service_key(&service)?.get_u32("Start").ok());
    let mut device = Device {
        id,
        name: (first(node.strings(SPDRP_FRIENDLYNAME)))
            .or_else(|| first(node.strings(SPDRP_DEVICEDESC)))
            .unwrap_or_default(),
        port: None,
        class: node.class(),
        hardware_ids: node.strings(SPDRP_HARDWAREID).unwrap_or_default(),
        parent: first(node.keyed_strings(&DEVPKEY_Device_Parent)),
        state: match &status {
            None => State::Unplugged,
            Some(status) if has(DN_HAS_PROBLEM) => State::Problem(status.problem),
            // No flag at all is no news. Wine gives none.
            Some(status) if has(DN_STARTED) || status.flags == 0 => State::Running,
            Some(_) => State::Starting,
        },
        is_essential: start_type == Some(SERVICE_BOOT_START)
            || has(DN_STARTED) && !has(DN_DISABLEABLE),
        names_filter: named != 0,
        inf_adds_filter: node.keyed_strings(&ALL_UPPER_FILTERS).map_or(0, count) > named,
        noted: Noted::Nothing,
    };
    if let Ok(Some(key)) = node.key_to_read() {
        // The test device keeps the name while it plays something else.
        let personality = key.get_u32(PERSONALITY.setting.name).ok();
        let is_port = !device.is_test_device() || personality == Some(values::SERIAL_PERSONALITY);
        device.port = key
            .get_string(PORT_NAME)
            .ok()
            .filter(|name| is_port && values::is_port_name(name));
        device.noted = note(&key)
            .ok()
            .flatten()
            .as_ref()
            .map_or(Noted::Nothing, Note::noted);
    }
    Ok(device)
}

/// One that cannot be understood counts as none, or it would stand in the way of `detach`.
fn note(key: &Key) -> Result<Option<Note>> {
    let text = registry::read(key, NOTE)?.and_then(|value| String::try_from(value).ok());
    Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
}

fn service_key(service: &str) -> Option<Key> {
    LOCAL_MACHINE.open(format!(r"{SERVICES}\{service}")).ok()
}

/// The file that a service's `ImagePath` means.
fn image_file(path: &str) -> Result<PathBuf> {
    let windows = system::system_folder()?.with_file_name("");
    let after = |prefix: &str| {
        let (start, rest) = path.split_at_checked(prefix.len())?;
        start.eq_ignore_ascii_case(prefix).then_some(rest)
    };
    // Joining leaves an absolute path as it is.
    Ok(windows.join(after(r"\SystemRoot\").or(after(r"\??\")).unwrap_or(path)))
}

/// The places that name the filter in a way that `attach` never does, and `detach` cannot undo.
pub fn foreign_mentions() -> Result<Vec<String>> {
    let mut places = Vec::new();
    for node in Node::all()? {
        if node
            .strings(SPDRP_LOWERFILTERS)?
            .iter()
            .any(|name| is_filter(name))
        {
            places.push(format!("LowerFilters of {}", node.instance_id()?));
        }
    }
    let classes = LOCAL_MACHINE.open(CLASSES)?;
    for class in classes.keys()? {
        for value in ["UpperFilters", "LowerFilters"] {
            let filters = classes
                .open(&class)
                .and_then(|key| key.get_multi_string(value));
            if filters.is_ok_and(|filters| filters.iter().any(|name| is_filter(name))) {
                places.push(format!(r"{value} under HKLM\{CLASSES}\{class}"));
            }
        }
    }
    Ok(places)
}

impl Inspect for Pnp {
    fn devices(&self) -> Result<Vec<Device>> {
        let nodes = Node::all().context("cannot list the devices")?;
        nodes.iter().map(describe).collect()
    }

    fn device(&self, id: &str) -> Result<Device> {
        describe(&open(id)?)
    }

    fn entries(&self, id: &str) -> Result<Entries> {
        let read = || {
            let node = open(id)?;
            let mut entries = Entries {
                upper_filters: node.strings(SPDRP_UPPERFILTERS)?,
                ..Entries::default()
            };
            let Some(key) = node.key_to_read()? else {
                return anyhow::Ok(entries);
            };
            for setting in ALL_SETTINGS {
                let Some(value) = registry::read(&key, setting.name)? else {
                    continue;
                };
                let value = match (value.ty(), <[u8; 4]>::try_from(&*value)) {
                    (Type::U32, Ok(bytes)) => Value::Number(u32::from_le_bytes(bytes)),
                    (kind, _) => Value::Other {
                        kind: kind.into(),
                        bytes: value.to_vec(),
                    },
                };
                entries.values.insert(setting.name.into(), value);
            }
            entries.note = note(&key)?;
            Ok(entries)
        };
        read().with_context(|| format!("cannot read the registry of {id}"))
    }

    fn require_filter(&self) -> Result<()> {
        const REMEDY: &str = "run `readaheadctl install`";
        let key = service_key(SERVICE)
            .with_context(|| format!("the filter is not installed: {REMEDY}"))?;
        ensure!(
            key.get_u32("DeleteFlag").unwrap_or(0) == 0,
            "the filter's service is being deleted: restart Windows and {REMEDY}"
        );
        ensure!(
            key.get_u32("Start").ok() != Some(SERVICE_DISABLED),
            "the filter's service is disabled: run `sc config {SERVICE} start= demand`"
        );
        let usual = format!(r"System32\drivers\{SERVICE}.sys");
        let image = image_file(&key.get_string("ImagePath").unwrap_or(usual))?;
        ensure!(image.is_file(), "{} is missing: {REMEDY}", image.display());
        Ok(())
    }

    fn report_length(&self, id: &str) -> Result<u32> {
        hid::input_report_length(id)
            .with_context(|| format!("cannot ask {id} for its report length"))
    }

    fn presence(&self, id: &str) -> Result<Presence> {
        if !system::is_elevated() {
            return Ok(Presence::Hidden);
        }
        if let Some(reading) = query::reading(&Windows, id)? {
            return Ok(Presence::Answers(reading));
        }
        let stack = open(id)?
            .keyed_strings(&DEVPKEY_Device_Stack)
            .unwrap_or_default();
        let mut services = stack.iter().filter_map(|driver| driver.rsplit('\\').next());
        Ok(match services.any(is_filter) {
            true => Presence::Silent,
            false => Presence::Absent,
        })
    }
}

impl Alter for Pnp {
    fn is_port_in_use(&self, port: &str) -> Result<bool> {
        let mut options = OpenOptions::new();
        let opened = options
            .read(true)
            .write(true)
            .share_mode(0)
            .open(format!(r"\\.\{port}"));
        // A port may fail to open for other reasons, as a Bluetooth one does with no peer.
        let taken = [ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION, ERROR_BUSY];
        Ok(opened.is_err_and(|error| is_one_of(&error, &taken)))
    }

    fn set_upper_filters(&self, id: &str, filters: &[String]) -> Result<()> {
        let set = open(id)?.set_strings(SPDRP_UPPERFILTERS, filters);
        set.with_context(|| format!("cannot set the upper filters of {id}"))
    }

    fn set_value(&self, id: &str, name: &str, value: Option<&Value>) -> Result<()> {
        let key = key_to_write(id)?;
        let set = match value {
            Some(Value::Number(number)) => key.set_u32(name, *number),
            Some(Value::Other { kind, bytes }) => key.set_bytes(name, (*kind).into(), bytes),
            None => registry::delete(&key, name),
        };
        set.with_context(|| format!("cannot set {name} of {id}"))
    }

    fn set_note(&self, id: &str, note: Option<&Note>) -> Result<()> {
        let key = key_to_write(id)?;
        // `UpperFilters` is in the same hive, and a flush writes all of a hive.
        registry::flush(&key)?;
        let set = match note {
            Some(note) => key.set_string(NOTE, serde_json::to_string(note)?),
            None => registry::delete(&key, NOTE),
        };
        set.with_context(|| format!("cannot set {NOTE} of {id}"))?;
        registry::flush(&key)
    }

    fn restart(&self, id: &str) -> Result<Restart> {
        let restart = Pnputil.with(&["/restart-device", id]);
        Ok(match tools::run(&restart, self.timeout)?.outcome()? {
            Outcome::RestartNeeded => Restart::Refused,
            Outcome::Done | Outcome::NothingNewer => Restart::Done,
        })
    }

    fn pause(&self) {
        thread::sleep(TICK);
    }

    fn interrupted(&self) -> bool {
        interrupt::is_requested()
    }
}
