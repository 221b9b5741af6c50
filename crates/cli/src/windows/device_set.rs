//! SetupAPI's device information sets, and the devices in them.

use std::ffi::OsString;
use std::io;
use std::os::windows::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr::{null, null_mut};
use std::rc::Rc;

use windows_registry::Key;
use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    CM_Get_DevNode_Status, CR_SUCCESS, DI_NEEDREBOOT, DI_NEEDRESTART, DICS_FLAG_GLOBAL,
    DIF_REGISTERDEVICE, DIGCF_ALLCLASSES, DIGCF_DEVICEINTERFACE, DIGCF_PRESENT, DIREG_DEV,
    HDEVINFO, SP_DEVICE_INTERFACE_DATA, SP_DEVICE_INTERFACE_DETAIL_DATA_W, SP_DEVINFO_DATA,
    SP_DEVINSTALL_PARAMS_W, SetupDiCallClassInstaller, SetupDiCreateDevRegKeyW,
    SetupDiCreateDeviceInfoList, SetupDiCreateDeviceInfoW, SetupDiDestroyDeviceInfoList,
    SetupDiEnumDeviceInfo, SetupDiEnumDeviceInterfaces, SetupDiGetClassDevsW,
    SetupDiGetDeviceInstallParamsW, SetupDiGetDeviceInstanceIdW, SetupDiGetDeviceInterfaceDetailW,
    SetupDiGetDevicePropertyW, SetupDiGetDeviceRegistryPropertyW, SetupDiOpenDevRegKey,
    SetupDiOpenDeviceInfoW, SetupDiSetDeviceRegistryPropertyW,
};
use windows_sys::Win32::Foundation::{
    DEVPROPKEY, ERROR_FILE_NOT_FOUND, ERROR_INSUFFICIENT_BUFFER, ERROR_INVALID_DATA,
    ERROR_KEY_DOES_NOT_EXIST, ERROR_NO_MORE_ITEMS, ERROR_NO_SUCH_DEVINST, ERROR_NOT_FOUND,
    INVALID_HANDLE_VALUE,
};
use windows_sys::Win32::System::Registry::KEY_READ;
use windows_sys::core::{BOOL, GUID};

use super::{is_one_of, succeeded, wide};

/// UTF-16 units: ample for an instance ID, which has at most 200, and for an interface's path.
const TEXT: usize = 1024;

struct Set(HDEVINFO);

impl Set {
    fn new(handle: HDEVINFO) -> io::Result<Rc<Self>> {
        succeeded((handle != INVALID_HANDLE_VALUE as HDEVINFO).into())?;
        Ok(Rc::new(Self(handle)))
    }
}

impl Drop for Set {
    fn drop(&mut self) {
        // SAFETY: the set is open, and is not used again.
        unsafe { SetupDiDestroyDeviceInfoList(self.0) };
    }
}

/// A device in a set, which it keeps open.
pub struct Node {
    set: Rc<Set>,
    data: SP_DEVINFO_DATA,
}

/// A device's node in the tree of those that are plugged in.
pub struct NodeStatus {
    /// The `DN_` flags.
    pub flags: u32,
    /// Valid with `DN_HAS_PROBLEM`.
    pub problem: u32,
}

impl Node {
    /// For SetupAPI to fill in.
    fn blank(set: &Rc<Set>) -> Self {
        let data = SP_DEVINFO_DATA {
            cbSize: size_of::<SP_DEVINFO_DATA>() as u32,
            ..Default::default()
        };
        let set = Rc::clone(set);
        Self { set, data }
    }

    /// Every device, plugged in or not.
    pub fn all() -> io::Result<Vec<Self>> {
        // SAFETY: with this flag every pointer may be null.
        let set = Set::new(unsafe {
            SetupDiGetClassDevsW(null(), null(), null_mut(), DIGCF_ALLCLASSES)
        })?;
        collect(|index| {
            let mut node = Self::blank(&set);
            // SAFETY: the output carries its size.
            succeeded(unsafe { SetupDiEnumDeviceInfo(set.0, index, &mut node.data) })?;
            Ok(node)
        })
    }

    pub fn open(instance_id: &str) -> io::Result<Self> {
        // SAFETY: a set needs neither a class nor a window.
        let set = Set::new(unsafe { SetupDiCreateDeviceInfoList(null(), null_mut()) })?;
        let (id, mut node) = (wide(instance_id), Self::blank(&set));
        // SAFETY: the ID ends in a nul, and the output carries its size.
        succeeded(unsafe {
            SetupDiOpenDeviceInfoW(set.0, id.as_ptr(), null_mut(), 0, &mut node.data)
        })?;
        Ok(node)
    }

    /// A root-enumerated device, which exists only in its set until [`Node::register`].
    pub fn create(instance_id: &str, class: &GUID) -> io::Result<Self> {
        // SAFETY: the GUID is valid, and there is no window.
        let set = Set::new(unsafe { SetupDiCreateDeviceInfoList(class, null_mut()) })?;
        let (id, mut node) = (wide(instance_id), Self::blank(&set));
        // SAFETY: the ID ends in a nul, and the output carries its size.
        succeeded(unsafe {
            SetupDiCreateDeviceInfoW(
                set.0,
                id.as_ptr(),
                class,
                null(),
                null_mut(),
                0,
                &mut node.data,
            )
        })?;
        Ok(node)
    }

    pub fn register(&self) -> io::Result<()> {
        // SAFETY: the device is in the set.
        succeeded(unsafe { SetupDiCallClassInstaller(DIF_REGISTERDEVICE, self.set.0, &self.data) })
    }

    /// Whether an installer that [`Node::register`] called has asked for Windows to restart.
    pub fn needs_restart(&self) -> io::Result<bool> {
        let mut parameters = SP_DEVINSTALL_PARAMS_W {
            cbSize: size_of::<SP_DEVINSTALL_PARAMS_W>() as u32,
            ..Default::default()
        };
        // SAFETY: the device is in the set, and the output carries its size.
        succeeded(unsafe {
            SetupDiGetDeviceInstallParamsW(self.set.0, &self.data, &mut parameters)
        })?;
        Ok(parameters.Flags & (DI_NEEDREBOOT | DI_NEEDRESTART) != 0)
    }

    /// The devices that have an interface of this class enabled, each with the path that opens it.
    pub fn with_interface(class: &GUID) -> io::Result<Vec<(Self, PathBuf)>> {
        /// `SP_DEVICE_INTERFACE_DETAIL_DATA_W`, with room for the path.
        #[repr(C)]
        struct Detail(u32, [u16; TEXT]);

        let flags = DIGCF_DEVICEINTERFACE | DIGCF_PRESENT;
        // SAFETY: the GUID is valid, and the other pointers may be null.
        let set = Set::new(unsafe { SetupDiGetClassDevsW(class, null(), null_mut(), flags) })?;
        collect(|index| {
            let mut found = SP_DEVICE_INTERFACE_DATA {
                cbSize: size_of::<SP_DEVICE_INTERFACE_DATA>() as u32,
                ..Default::default()
            };
            // SAFETY: `found` carries its size.
            succeeded(unsafe {
                SetupDiEnumDeviceInterfaces(set.0, null(), class, index, &mut found)
            })?;
            let mut detail = Detail(
                size_of::<SP_DEVICE_INTERFACE_DETAIL_DATA_W>() as u32,
                [0; _],
            );
            let (into, room) = ((&raw mut detail).cast(), size_of::<Detail>() as u32);
            let mut node = Self::blank(&set);
            // SAFETY: `into` has `room` bytes, and both outputs carry their sizes.
            succeeded(unsafe {
                SetupDiGetDeviceInterfaceDetailW(
                    set.0,
                    &found,
                    into,
                    room,
                    null_mut(),
                    &mut node.data,
                )
            })?;
            Ok((node, OsString::from_wide(until_nul(&detail.1)).into()))
        })
    }

    pub fn instance_id(&self) -> io::Result<String> {
        let mut id = [0; TEXT];
        // SAFETY: the buffer has TEXT units.
        succeeded(unsafe {
            SetupDiGetDeviceInstanceIdW(
                self.set.0,
                &self.data,
                id.as_mut_ptr(),
                TEXT as u32,
                null_mut(),
            )
        })?;
        Ok(String::from_utf16_lossy(until_nul(&id)))
    }

    /// The GUID of its setup class.
    pub fn class(&self) -> u128 {
        let guid = self.data.ClassGuid;
        let high =
            u64::from(guid.data1) << 32 | u64::from(guid.data2) << 16 | u64::from(guid.data3);
        u128::from(high) << 64 | u128::from(u64::from_be_bytes(guid.data4))
    }

    /// `None` while it is unplugged.
    pub fn status(&self) -> Option<NodeStatus> {
        let (mut flags, mut problem) = (0, 0);
        // SAFETY: both outputs are valid.
        let result =
            unsafe { CM_Get_DevNode_Status(&mut flags, &mut problem, self.data.DevInst, 0) };
        (result == CR_SUCCESS).then_some(NodeStatus { flags, problem })
    }

    /// An `SPDRP_` property that is a string or a list of them. Empty if the device lacks it.
    pub fn strings(&self, property: u32) -> io::Result<Vec<String>> {
        read_strings(|into, room, needed| {
            // SAFETY: `into` has `room` bytes.
            unsafe {
                SetupDiGetDeviceRegistryPropertyW(
                    self.set.0,
                    &self.data,
                    property,
                    null_mut(),
                    into,
                    room,
                    needed,
                )
            }
        })
    }

    /// The same for a property that has only a `DEVPKEY_`.
    pub fn keyed_strings(&self, key: &DEVPROPKEY) -> io::Result<Vec<String>> {
        read_strings(|into, room, needed| {
            // SAFETY: `into` has `room` bytes.
            unsafe {
                SetupDiGetDevicePropertyW(
                    self.set.0, &self.data, key, &mut 0, into, room, needed, 0,
                )
            }
        })
    }

    /// Sets an `SPDRP_` property that is a list of strings. An empty list deletes it.
    pub fn set_strings(&mut self, property: u32, strings: &[String]) -> io::Result<()> {
        // A list of strings ends in an empty one.
        let list = wide(&(strings.join("\0") + "\0"));
        let (bytes, size) = match strings {
            [] => (null(), 0),
            _ => (list.as_ptr().cast(), size_of_val(list.as_slice()) as u32),
        };
        // SAFETY: `bytes` has `size` bytes, and the device is in the set.
        succeeded(unsafe {
            SetupDiSetDeviceRegistryPropertyW(self.set.0, &mut self.data, property, bytes, size)
        })
    }

    /// Its hardware key, for reading, if it has one.
    pub fn key_to_read(&self) -> io::Result<Option<Key>> {
        // SAFETY: the device is in the set.
        let key = unsafe {
            SetupDiOpenDevRegKey(
                self.set.0,
                &self.data,
                DICS_FLAG_GLOBAL,
                0,
                DIREG_DEV,
                KEY_READ,
            )
        };
        match succeeded((key != INVALID_HANDLE_VALUE).into()) {
            Err(error) if is_one_of(&error, &[ERROR_KEY_DOES_NOT_EXIST, ERROR_FILE_NOT_FOUND]) => {
                Ok(None)
            }
            // SAFETY: the key is open, and nothing else closes it.
            opened => opened.map(|()| Some(unsafe { Key::from_raw(key) })),
        }
    }

    /// Its hardware key, from which both drivers read their settings. Only for administrators.
    pub fn key_to_write(&self) -> io::Result<Key> {
        let (set, scope) = (self.set.0, DICS_FLAG_GLOBAL);
        // SAFETY: the device is in the set, and no INF is given.
        let key = unsafe {
            SetupDiCreateDevRegKeyW(set, &self.data, scope, 0, DIREG_DEV, null(), null())
        };
        succeeded((key != INVALID_HANDLE_VALUE).into())?;
        // SAFETY: the key is open, and nothing else closes it.
        Ok(unsafe { Key::from_raw(key) })
    }
}

/// Calls `item` with 0, 1 and so on, until there are no more.
fn collect<T>(item: impl Fn(u32) -> io::Result<T>) -> io::Result<Vec<T>> {
    let is_end = |result: &io::Result<T>| {
        result
            .as_ref()
            .is_err_and(|it| is_one_of(it, &[ERROR_NO_MORE_ITEMS]))
    };
    (0..)
        .map(item)
        .take_while(|result| !is_end(result))
        .collect()
}

/// `get` takes a buffer, its size in bytes, and where to put the size that it needs.
fn read_strings(get: impl Fn(*mut u8, u32, &mut u32) -> BOOL) -> io::Result<Vec<String>> {
    const ABSENT: [u32; 3] = [ERROR_INVALID_DATA, ERROR_NOT_FOUND, ERROR_NO_SUCH_DEVINST];
    let mut units = vec![0_u16; 256];
    loop {
        let (room, mut needed) = (size_of_val(units.as_slice()) as u32, 0);
        match succeeded(get(units.as_mut_ptr().cast(), room, &mut needed)) {
            Ok(()) => break,
            Err(error) if is_one_of(&error, &ABSENT) => return Ok(Vec::new()),
            Err(error) if is_one_of(&error, &[ERROR_INSUFFICIENT_BUFFER]) && needed > room => {
                units = vec![0; needed.div_ceil(2) as usize];
            }
            Err(error) => return Err(error),
        }
    }
    let strings = units.split(|&unit| unit == 0).filter(|it| !it.is_empty());
    Ok(strings.map(String::from_utf16_lossy).collect())
}

fn until_nul(text: &[u16]) -> &[u16] {
    text.split(|&unit| unit == 0).next().unwrap_or_default()
}
