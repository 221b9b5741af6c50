//! Reads a driver package's INF through Wine's SetupAPI, following it as an installation does.

use std::ffi::c_void;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};

use anyhow::{Context, Result, ensure};
use readahead_protocol::filter::SERVICE;
use windows_registry::Key;
use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    INF_STYLE_WIN4, INFCONTEXT, SPINST_REGISTRY, SetupDiGetActualSectionToInstallW,
    SetupFindFirstLineW, SetupGetStringFieldW, SetupInstallFromInfSectionW, SetupOpenInfFileW,
};
use windows_sys::Win32::Foundation::INVALID_HANDLE_VALUE;

use crate::{check, wide};

const TEXT: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A device's function driver.
    Function,
    /// An upper filter of the device that it lists.
    Extension,
    /// A service, for no device.
    Primitive,
}

/// An INF with one model, or none. It stays open until the process ends.
pub struct Inf {
    handle: *mut c_void,
    folder: PathBuf,
}

impl Inf {
    pub fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let (name, mut line) = (wide(&path.to_string_lossy()), 0);
        // SAFETY: the name ends in a nul.
        let handle = unsafe { SetupOpenInfFileW(name.as_ptr(), null(), INF_STYLE_WIN4, &mut line) };
        let place = format!("{}:{line}", path.display());
        check(handle != INVALID_HANDLE_VALUE, &place)?;
        let folder = path.with_file_name("");
        Ok(Self { handle, folder })
    }

    /// A field of the first line that has `key`, or with `None` of the first line.
    fn field(&self, section: &str, key: Option<&str>, index: u32) -> Result<String> {
        let (name, wanted) = (wide(section), key.map(wide));
        let wanted = wanted.as_ref().map_or(null(), |key| key.as_ptr());
        let (mut line, mut text) = (INFCONTEXT::default(), [0; TEXT]);
        // SAFETY: the names end in a nul, the line is used once it is found, and `text` has room.
        let found = unsafe {
            SetupFindFirstLineW(self.handle, name.as_ptr(), wanted, &mut line) != 0
                && SetupGetStringFieldW(&line, index, text.as_mut_ptr(), TEXT as u32, null_mut())
                    != 0
        };
        check(found, &format!("field {index} of {key:?} in [{section}]"))?;
        Ok(from_wide(&text))
    }

    fn has_models(&self) -> bool {
        self.field("Manufacturer", None, 1).is_ok()
    }

    fn model(&self, index: u32) -> Result<String> {
        let models = self.field("Manufacturer", None, 1)?;
        let decoration = self.field("Manufacturer", None, 2)?;
        self.field(&format!("{models}.{decoration}"), None, index)
    }

    pub fn hardware_id(&self) -> Result<String> {
        self.model(2)
    }

    /// The install section that SetupAPI picks for this machine, with `suffix`.
    fn section(&self, suffix: &str) -> Result<String> {
        let name = match self.has_models() {
            true => self.model(1)?,
            false => "DefaultInstall".into(),
        };
        let (name, mut actual) = (wide(&name), [0; TEXT]);
        let (name, into, room) = (name.as_ptr(), actual.as_mut_ptr(), TEXT as u32);
        // SAFETY: the name ends in a nul, and `into` has `room` units.
        let found = unsafe {
            SetupDiGetActualSectionToInstallW(self.handle, name, into, room, null_mut(), null_mut())
        };
        check(found != 0, "SetupDiGetActualSectionToInstall")?;
        Ok(from_wide(&actual) + suffix)
    }

    pub fn role(&self) -> Result<Role> {
        let service = |index| self.field(&self.section(".Services")?, Some("AddService"), index);
        if !self.has_models() {
            let is_decorated = self.section("")?.len() > "DefaultInstall.NT".len();
            ensure!(is_decorated, "DefaultInstall names no architecture");
            ensure!(service(1)? == SERVICE, "the service is not the filter");
            return Ok(Role::Primitive);
        }
        if self.field("Version", Some("Class"), 1)? != "Extension" {
            ensure!(service(2)? == "0x2", "the INF has no function driver");
            return Ok(Role::Function);
        }
        let filter = |index| self.field(&self.section(".Filters")?, Some("AddFilter"), index);
        ensure!(filter(1)? == service(1)?, "the filter is not the service");
        let position = self.field(&filter(3)?, Some("FilterPosition"), 1)?;
        ensure!(position == "Upper", "the filter's position is {position}");
        Ok(Role::Extension)
    }

    /// The service's image, which the install section must copy.
    pub fn image(&self) -> Result<PathBuf> {
        let service = self.field(&self.section(".Services")?, Some("AddService"), 3)?;
        let binary = self.field(&service, Some("ServiceBinary"), 1)?;
        let name = binary.rsplit('\\').next().context("a path has a name")?;
        let files = self.field(&self.section("")?, Some("CopyFiles"), 1)?;
        ensure!(self.field(&files, None, 1)? == name, "{name} is not copied");
        Ok(self.folder.join(name))
    }

    /// Has SetupAPI carry out the `.HW` section on the device's hardware key.
    pub fn write_settings(&self, key: &Key) -> Result<()> {
        let section = wide(&self.section(".HW")?);
        // SAFETY: the name ends in a nul, the key is open, and registry work needs nothing else.
        let written = unsafe {
            SetupInstallFromInfSectionW(
                null_mut(),
                self.handle,
                section.as_ptr(),
                SPINST_REGISTRY,
                key.as_raw(),
                null(),
                0,
                None,
                null(),
                0,
                null(),
            )
        };
        check(written != 0, "SetupInstallFromInfSection")
    }
}

fn from_wide(text: &[u16]) -> String {
    String::from_utf16_lossy(text).trim_end_matches('\0').into()
}
