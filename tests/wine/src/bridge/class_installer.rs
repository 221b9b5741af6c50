//! A class installer for tests to register. It is here because the bridge is their one DLL.

use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    DI_NEEDREBOOT, HDEVINFO, SP_DEVINFO_DATA, SP_DEVINSTALL_PARAMS_W,
    SetupDiGetDeviceInstallParamsW, SetupDiSetDeviceInstallParamsW,
};
use windows_sys::Win32::Foundation::ERROR_DI_DO_DEFAULT;

/// Asks for Windows to restart, and leaves the request to its default handler.
///
/// # Safety
/// Only for SetupAPI to call.
#[unsafe(no_mangle)]
unsafe extern "system" fn ask_for_restart(
    _request: u32,
    set: HDEVINFO,
    device: *const SP_DEVINFO_DATA,
) -> u32 {
    let mut parameters = SP_DEVINSTALL_PARAMS_W {
        cbSize: size_of::<SP_DEVINSTALL_PARAMS_W>() as u32,
        ..Default::default()
    };
    // SAFETY: SetupAPI has passed the set and the device, and the output carries its size.
    unsafe { SetupDiGetDeviceInstallParamsW(set, device, &mut parameters) };
    parameters.Flags |= DI_NEEDREBOOT;
    // SAFETY: likewise.
    unsafe { SetupDiSetDeviceInstallParamsW(set, device, &parameters) };
    ERROR_DI_DO_DEFAULT
}
