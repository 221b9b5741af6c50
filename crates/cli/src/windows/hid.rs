//! Asks a HID collection about itself.

use std::fs::OpenOptions;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;

use anyhow::{Context, Result, ensure};
use windows_sys::Win32::Devices::HumanInterfaceDevice::{
    GUID_DEVINTERFACE_HID, HIDP_CAPS, HIDP_STATUS_SUCCESS, HidD_FreePreparsedData,
    HidD_GetPreparsedData, HidP_GetCaps,
};

use super::device_set::Node;
use super::succeeded;

/// The length of its longest input report, which counts the report ID's byte even if it uses none.
pub fn input_report_length(instance_id: &str) -> Result<u32> {
    let mut interfaces = Node::with_interface(&GUID_DEVINTERFACE_HID)?.into_iter();
    let (_, path) = interfaces
        .find(|(node, _)| {
            node.instance_id()
                .is_ok_and(|id| id.eq_ignore_ascii_case(instance_id))
        })
        .context("it has no HID interface")?;
    // With no access asked for, this works whoever else has the collection open.
    let collection = OpenOptions::new().access_mode(0).open(path)?;
    let (mut description, mut capabilities) = (0, HIDP_CAPS::default());
    // SAFETY: the handle is open, and the output is valid.
    let got = unsafe { HidD_GetPreparsedData(collection.as_raw_handle(), &mut description) };
    succeeded(got.into())?;
    // SAFETY: the description has just been made, and the output is valid.
    let status = unsafe { HidP_GetCaps(description, &mut capabilities) };
    // SAFETY: the description is not used again.
    unsafe { HidD_FreePreparsedData(description) };
    ensure!(
        status == HIDP_STATUS_SUCCESS,
        "HidP_GetCaps failed with {status:#X}"
    );
    Ok(capabilities.InputReportByteLength.into())
}
