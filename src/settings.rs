//! The device's settings, and the profile that it gets. `PASSIVE_LEVEL`.

use kmdf::{DeviceInit, Passive, Result, Status};
use readahead_protocol::filter::{PROFILE, Profile, Settings};
use readahead_protocol::setting::Stored;

use crate::device::Filter;

pub fn read<'d>(init: &DeviceInit<'d, Filter<'d>>, passive: Passive<'_>) -> (Settings, Profile) {
    let key = init.open_registry_key(passive);
    let stored = |name: &str| {
        let key = key.as_ref().map_err(|status| *status);
        match key.and_then(|key| key.query_u32(name)) {
            Ok(value) => Stored::Number(value),
            Err(Status::OBJECT_NAME_NOT_FOUND) => Stored::Absent,
            Err(_) => Stored::Unusable,
        }
    };
    let mut settings = Settings::resolve(stored);
    let profile = Profile::resolve(stored(PROFILE.name), &mut settings.replaced);
    (settings, profile)
}

/// The settings that need the least memory.
pub fn smallest(settings: Settings) -> Settings {
    Settings {
        pool_size: 1,
        read_size: 1,
        buffer_size: 1,
        ..settings
    }
}

/// The profile for a device of this type, or `NOT_SUPPORTED` if the filter must stay out.
pub fn profile_for(device_type: u32, wanted: Profile) -> Result<Profile> {
    match wanted {
        _ if is_storage(device_type) => Err(Status::NOT_SUPPORTED),
        Profile::Auto if device_type == wdk_sys::FILE_DEVICE_SERIAL_PORT => Ok(Profile::Serial),
        Profile::Auto => Ok(Profile::Stream),
        _ => Ok(wanted),
    }
}

/// A read of these has a position, which reading ahead would ignore.
fn is_storage(device_type: u32) -> bool {
    use wdk_sys::*;
    matches!(
        device_type,
        FILE_DEVICE_CD_ROM
            | FILE_DEVICE_CD_ROM_FILE_SYSTEM
            | FILE_DEVICE_DFS
            | FILE_DEVICE_DFS_FILE_SYSTEM
            | FILE_DEVICE_DFS_VOLUME
            | FILE_DEVICE_DISK
            | FILE_DEVICE_DISK_FILE_SYSTEM
            | FILE_DEVICE_DVD
            | FILE_DEVICE_FILE_SYSTEM
            | FILE_DEVICE_MASS_STORAGE
            | FILE_DEVICE_NETWORK_FILE_SYSTEM
            | FILE_DEVICE_NETWORK_REDIRECTOR
            | FILE_DEVICE_NVDIMM
            | FILE_DEVICE_PERSISTENT_MEMORY
            | FILE_DEVICE_SMB
            | FILE_DEVICE_TAPE
            | FILE_DEVICE_TAPE_FILE_SYSTEM
            | FILE_DEVICE_VIRTUAL_BLOCK
            | FILE_DEVICE_VIRTUAL_DISK
    )
}
