//! Runs a command as UAC would from an ordinary prompt: with the administrators' group turned off.

use std::ptr::{null, null_mut};

use anyhow::Result;
use windows_sys::Win32::Security::{
    CreateRestrictedToken, CreateWellKnownSid, SID_AND_ATTRIBUTES, TOKEN_ALL_ACCESS,
    WinBuiltinAdministratorsSid,
};
use windows_sys::Win32::System::Threading::{
    CreateProcessAsUserW, GetCurrentProcess, GetExitCodeProcess, INFINITE, OpenProcessToken,
    PROCESS_INFORMATION, STARTUPINFOW, WaitForSingleObject,
};

use crate::{check, wide};

/// Returns the command's exit code.
pub fn run(command: &str) -> Result<i32> {
    let mut sid = [0_u32; 17];
    let mut size = size_of_val(&sid) as u32;
    let group = SID_AND_ATTRIBUTES {
        Sid: sid.as_mut_ptr().cast(),
        Attributes: 0,
    };
    let (mut ours, mut token, mut code) = (null_mut(), null_mut(), 0);
    let mut command = wide(command);
    let startup = STARTUPINFOW {
        cb: size_of::<STARTUPINFOW>() as u32,
        ..Default::default()
    };
    let mut child = PROCESS_INFORMATION::default();
    // SAFETY: each output is a local of the right size, and is used only after its call succeeded.
    let ran = unsafe {
        CreateWellKnownSid(
            WinBuiltinAdministratorsSid,
            null_mut(),
            group.Sid,
            &mut size,
        ) != 0
            && OpenProcessToken(GetCurrentProcess(), TOKEN_ALL_ACCESS, &mut ours) != 0
            && CreateRestrictedToken(ours, 0, 1, &group, 0, null(), 0, null(), &mut token) != 0
            && CreateProcessAsUserW(
                token,
                null(),
                command.as_mut_ptr(),
                null(),
                null(),
                1,
                0,
                null(),
                null(),
                &startup,
                &mut child,
            ) != 0
            && WaitForSingleObject(child.hProcess, INFINITE) == 0
            && GetExitCodeProcess(child.hProcess, &mut code) != 0
    };
    check(ran, "running with a restricted token")?;
    Ok(code.cast_signed())
}
