//! The devices that the filter must stay off.

use super::device::{Device, Kind, State};

const STORAGE: &str = "storage, where a read has a position that reading ahead would ignore";
const KEYBOARD: &str = "a keyboard, and a fault in the filter would lock you out";
const MOUSE: &str = "a mouse, and a fault in the filter would lock you out";
const TOUCH: &str = "a pen or touch device, and a fault in the filter would lock you out";
const BOOT: &str = "something that Windows needs to boot";

pub const DISK_CLASS: u128 = 0x4d36e967_e325_11ce_bfc1_08002be10318;
pub const KEYBOARD_CLASS: u128 = 0x4d36e96b_e325_11ce_bfc1_08002be10318;
pub const MOUSE_CLASS: u128 = 0x4d36e96f_e325_11ce_bfc1_08002be10318;
pub const SYSTEM_CLASS: u128 = 0x4d36e97d_e325_11ce_bfc1_08002be10318;
pub const HID_CLASS: u128 = 0x745a17a0_74d3_11d0_b6fe_00a0c90f57da;

const CLASSES: &[(u128, &str)] = &[
    (DISK_CLASS, STORAGE),
    (0x4d36e965_e325_11ce_bfc1_08002be10318, STORAGE), // CDROM
    (0x4d36e969_e325_11ce_bfc1_08002be10318, STORAGE), // FDC
    (0x4d36e96a_e325_11ce_bfc1_08002be10318, STORAGE), // HDC
    (0x4d36e970_e325_11ce_bfc1_08002be10318, STORAGE), // MTD
    (0x4d36e97b_e325_11ce_bfc1_08002be10318, STORAGE), // SCSIAdapter
    (0x4d36e980_e325_11ce_bfc1_08002be10318, STORAGE), // FloppyDisk
    (0x53487c23_680f_4585_acc3_1f10d6777e82, STORAGE), // SmrDisk
    (0x533c5b84_ec70_11d2_9505_00c04f79deaf, STORAGE), // VolumeSnapshot
    (0x53966cb1_4d46_4166_bf23_c522403cd495, STORAGE), // ScmDisk
    (0x53b3cf03_8f5a_4788_91b6_d19ed9fcccbf, STORAGE), // SmrVolume
    (0x53ccb149_e543_4c84_b6e0_bce4f6b7e806, STORAGE), // ScmVolume
    (0x6d807884_7d21_11cf_801c_08002be10318, STORAGE), // TapeDrive
    (0x71a27cdd_812a_11d0_bec7_08002be2092f, STORAGE), // Volume
    (0xce5939ae_ebde_11d0_b181_0000f8753ec4, STORAGE), // MediumChanger
    (KEYBOARD_CLASS, KEYBOARD),
    (MOUSE_CLASS, MOUSE),
    (SYSTEM_CLASS, BOOT),
    (0x4d36e966_e325_11ce_bfc1_08002be10318, BOOT), // Computer
    (0x4d36e968_e325_11ce_bfc1_08002be10318, BOOT), // Display
    (0x50127dc3_0f36_415e_a6cc_4cb3be910b65, BOOT), // Processor
    (0xd94ee5d8_d189_4994_83d2_f68d7d41b0e6, BOOT), // SecurityDevices
    (0xf2e7dd72_6468_4e36_b6f1_6488f42c1b52, BOOT), // Firmware
];

/// The class driver gives each collection a hardware ID for its usage page and usage.
const USAGES: &[(&str, &str)] = &[
    ("HID_DEVICE_UP:0001_U:0001", MOUSE),
    ("HID_DEVICE_UP:0001_U:0002", MOUSE),
    ("HID_DEVICE_UP:0001_U:0006", KEYBOARD),
    ("HID_DEVICE_UP:0001_U:0007", KEYBOARD),
    ("HID_DEVICE_UP:000D_U:0001", TOUCH),
    ("HID_DEVICE_UP:000D_U:0002", TOUCH),
    ("HID_DEVICE_UP:000D_U:0004", TOUCH),
    ("HID_DEVICE_UP:000D_U:0005", TOUCH),
];

/// Why the filter must not go on `device`, as the rest of a sentence about it.
pub fn reason(devices: &[Device], device: &Device) -> Option<String> {
    if let Some(what) = nature(device) {
        return Some(format!("it is {what}"));
    }
    // If it did not start, nothing on it would.
    let descendants = descendants(devices, device);
    let mut carried = descendants.iter();
    if let Some((child, what)) = carried.find_map(|&child| Some((child, nature(child)?))) {
        return Some(format!("it carries {child}, which is {what}"));
    }
    (device.class == HID_CLASS && device.kind() == Kind::Other).then(|| {
        let names: String = descendants.iter().map(|it| format!("\n  {it}")).collect();
        format!("programs read its collections, not itself. Attach one of those{names}")
    })
}

fn nature(device: &Device) -> Option<&'static str> {
    // A virtual port may be of the System class, as the test device is.
    let is_exempt =
        device.class == SYSTEM_CLASS && (device.port.is_some() || device.is_test_device());
    let by_class = (CLASSES.iter()).find(|(class, _)| *class == device.class && !is_exempt);
    let by_usage = USAGES.iter().find(|(id, _)| device.has_hardware_id(id));
    (by_class.map(|(_, what)| *what))
        .or(by_usage.map(|(_, what)| *what))
        .or(device.is_essential.then_some(BOOT))
}

/// Those that are plugged in, the nearest first.
fn descendants<'a>(devices: &'a [Device], top: &'a Device) -> Vec<&'a Device> {
    let mut family = vec![top];
    let mut visited = 0;
    while let Some(&parent) = family.get(visited) {
        for device in devices {
            let is_child =
                (device.parent.as_ref()).is_some_and(|id| id.eq_ignore_ascii_case(&parent.id));
            if is_child && device.state != State::Unplugged && !family.contains(&device) {
                family.push(device);
            }
        }
        visited += 1;
    }
    family.split_off(1)
}
