//! Facts about this process and this boot of Windows.

use std::ffi::OsString;
use std::os::windows::ffi::OsStringExt;
use std::os::windows::io::{FromRawHandle, OwnedHandle};
use std::path::PathBuf;
use std::ptr::{null, null_mut};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use object::Architecture;
use windows_registry::LOCAL_MACHINE;
use windows_sys::Wdk::System::SystemInformation::{
    NtQuerySystemInformation, SystemCodeIntegrityInformation,
};
use windows_sys::Win32::Foundation::{ERROR_ALREADY_EXISTS, GetLastError, MAX_PATH};
use windows_sys::Win32::Security::{
    CheckTokenMembership, CreateWellKnownSid, WinBuiltinAdministratorsSid,
};
use windows_sys::Win32::System::SystemInformation::{
    GetSystemDirectoryW, GetTickCount64, IMAGE_FILE_MACHINE_AMD64, IMAGE_FILE_MACHINE_ARM64,
};
use windows_sys::Win32::System::Threading::{CreateMutexW, GetCurrentProcess, IsWow64Process2};

use super::{succeeded, wide};

const CODEINTEGRITY_OPTION_TESTSIGN: u32 = 0x2;
const VERSION: &str = r"SOFTWARE\Microsoft\Windows NT\CurrentVersion";
/// Windows 10 version 2004, the first with KMDF 1.31 and with pnputil's verbs for devices.
const OLDEST_BUILD: u32 = 19041;

/// Whether this process acts as an administrator, which under UAC means that it is elevated.
pub fn is_elevated() -> bool {
    let mut sid = [0_u32; 17];
    let (mut size, mut is_member) = (size_of_val(&sid) as u32, 0);
    let sid = sid.as_mut_ptr().cast();
    // SAFETY: `sid` has `size` bytes, which is the most that any SID takes.
    unsafe {
        CreateWellKnownSid(WinBuiltinAdministratorsSid, null_mut(), sid, &mut size) != 0
            && CheckTokenMembership(null_mut(), sid, &mut is_member) != 0
            && is_member != 0
    }
}

pub fn require_elevation() -> Result<()> {
    ensure!(
        is_elevated(),
        "this prompt is not elevated: open one with \"Run as administrator\" and try again"
    );
    Ok(())
}

/// Requires elevation, and keeps other runs from changing the machine until the result is dropped.
/// A second would take the first one's change for one that was cut short.
pub fn take_turn() -> Result<OwnedHandle> {
    require_elevation()?;
    let name = wide(r"Global\readaheadctl");
    // SAFETY: the name ends in a nul, and the security attributes may be null.
    let mutex = unsafe { CreateMutexW(null(), 0, name.as_ptr()) };
    // SAFETY: it only reads a field of this thread.
    let is_first = unsafe { GetLastError() } != ERROR_ALREADY_EXISTS;
    succeeded((!mutex.is_null()).into())
        .context("cannot tell whether another readaheadctl runs")?;
    // SAFETY: the handle is new, and nothing else closes it.
    let turn = unsafe { OwnedHandle::from_raw_handle(mutex) };
    ensure!(
        is_first,
        "another readaheadctl is changing this machine: wait for it to finish"
    );
    Ok(turn)
}

pub fn require_supported_build() -> Result<()> {
    let build =
        machine_text(VERSION, "CurrentBuildNumber").and_then(|text| text.parse::<u32>().ok());
    match build {
        Some(build @ ..OLDEST_BUILD) => bail!(
            "this is build {build} of Windows, and the drivers need {OLDEST_BUILD} (Windows 10 \
             version 2004) or later"
        ),
        _ => Ok(()),
    }
}

/// The machine's own processor, even if this program runs under emulation.
pub fn processor() -> Result<Architecture> {
    let (mut emulated, mut native) = (0, 0);
    // SAFETY: a process may always ask about itself, and both outputs are valid.
    succeeded(unsafe { IsWow64Process2(GetCurrentProcess(), &mut emulated, &mut native) })
        .context("cannot tell which processor this machine has")?;
    match native {
        IMAGE_FILE_MACHINE_AMD64 => Ok(Architecture::X86_64),
        IMAGE_FILE_MACHINE_ARM64 => Ok(Architecture::Aarch64),
        other => bail!("the drivers are for x64 and ARM64, and this machine's type is {other:#X}"),
    }
}

/// Both sources tell of the running system, whereas bcdedit tells of the next boot.
pub fn require_test_signing() -> Result<()> {
    // SYSTEM_CODEINTEGRITY_INFORMATION: its length, then the options.
    let mut integrity = [8_u32, 0];
    let (class, into) = (SystemCodeIntegrityInformation, integrity.as_mut_ptr());
    // SAFETY: `into` has 8 bytes. If it fails, the options stay zero.
    unsafe { NtQuerySystemInformation(class, into.cast(), 8, null_mut()) };
    let started_with = machine_text(r"SYSTEM\CurrentControlSet\Control", "SystemStartOptions");
    ensure!(
        integrity[1] & CODEINTEGRITY_OPTION_TESTSIGN != 0
            || started_with.is_some_and(|options| options.contains("TESTSIGNING")),
        "test signing is off, so Windows will not load the drivers: turn Secure Boot off, run \
         `bcdedit /set testsigning on` from an elevated prompt, and restart Windows"
    );
    Ok(())
}

/// A string under `HKEY_LOCAL_MACHINE`.
pub fn machine_text(key: &str, name: &str) -> Option<String> {
    LOCAL_MACHINE.open(key).ok()?.get_string(name).ok()
}

/// System32. An empty path in its place would have tools looked for on `PATH`.
pub fn system_folder() -> Result<PathBuf> {
    let mut path = [0; MAX_PATH as usize];
    // SAFETY: the buffer has MAX_PATH units.
    let length = unsafe { GetSystemDirectoryW(path.as_mut_ptr(), MAX_PATH) };
    ensure!(
        (1..MAX_PATH).contains(&length),
        "cannot find Windows's system folder"
    );
    Ok(OsString::from_wide(&path[..length as usize]).into())
}

pub fn uptime() -> Duration {
    // SAFETY: it has no preconditions.
    Duration::from_millis(unsafe { GetTickCount64() })
}

/// The edition, build and processor, for a bug report.
pub fn description() -> String {
    let [product, build] = ["ProductName", "CurrentBuildNumber"]
        .map(|name| machine_text(VERSION, name).unwrap_or_default());
    format!("{product}, build {build}, {}", std::env::consts::ARCH)
}
