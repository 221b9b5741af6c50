//! The name by which programs find the port.

use kmdf::{Device, Passive, RegistryKey, Result, SerialPortName};
use readahead_protocol::testdev::PORT_NAME;

/// `GUID_DEVINTERFACE_COMPORT`
const COM_PORT_INTERFACE: u128 = 0x86e0d1e0_8089_11d0_9ce4_08003e301f73;

/// Gives the device the name in its hardware key, if there is one. A name that cannot be had fails
/// the device, or a program that opened it would reach some other port.
pub fn claim_name<T>(
    device: Device<'_, T>,
    key: &RegistryKey<'_>,
    passive: Passive<'_>,
) -> Result<Option<SerialPortName>> {
    let mut buffer = [0; 32];
    let Ok(port @ [_, ..]) = key.query_string(PORT_NAME, &mut buffer) else {
        return Ok(None);
    };
    let name = SerialPortName::new(device, port, passive)?;
    device.create_interface(COM_PORT_INTERFACE, passive)?;
    Ok(Some(name))
}
