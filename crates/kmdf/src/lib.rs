//! Safe wrappers over wdk-sys, in which the mistakes of request reuse do not compile.
//!
//! Start at [`Driver`]. The reuse contract is in [`request`]. A driver that is written on raw
//! wdk-sys starts at [`Device::adopt`].
//!
//! # The lifetime `'d`
//!
//! Every object here is a child of one device and carries that device's lifetime, `'d`. A driver
//! is written for any `'d`, so an object can be kept in its own device's state and nowhere else:
//! not in a static, and not in another device. The framework deletes the objects with the device,
//! once their callbacks have returned, so no handle here can dangle and none is counted.
//!
//! # IRQL
//!
//! A function that takes a [`Passive`] runs at `PASSIVE_LEVEL`. Every other function and callback
//! may run at up to `DISPATCH_LEVEL`.
//!
//! # UMDF
//!
//! With a UMDF 2 driver model, everything that touches an IRP or a WDM object is left out.

#![no_std]
#![warn(clippy::multiple_unsafe_ops_per_block)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

extern crate alloc;

mod call;
#[cfg(driver_model__driver_type = "KMDF")]
mod control;
mod deferred;
mod device;
#[cfg(driver_model__driver_type = "KMDF")]
pub mod dispatch;
mod driver;
mod event;
mod file;
mod heap;
mod irql;
mod lock;
mod object;
pub mod queue;
mod registry;
pub mod request;
mod rundown;
#[cfg(all(feature = "selftest", driver_model__driver_type = "KMDF"))]
pub mod selftest;
#[cfg(driver_model__driver_type = "KMDF")]
mod serial_port;
mod status;
mod target;
mod text;
mod time;
#[cfg(driver_model__driver_type = "KMDF")]
mod wdm;

#[cfg(driver_model__driver_type = "KMDF")]
pub use control::{ControlDevice, Devices};
#[cfg(driver_model__driver_type = "KMDF")]
pub use deferred::Dpc;
pub use deferred::{OnDeferred, OnWork, Timer, WorkItem};
pub use device::{Device, DeviceEvents, DeviceInit, IoType, PowerState, Resources, Role};
pub use driver::{Driver, driver_entry};
pub use event::Event;
#[cfg(driver_model__driver_type = "KMDF")]
pub use file::PinnedFile;
pub use file::{File, FileId};
pub use heap::try_box;
#[expect(deprecated, reason = "it stays for the drivers that use it")]
pub use heap::try_box_uninit;
pub use irql::Passive;
pub use lock::SpinLock;
pub use registry::RegistryKey;
pub use request::ReplySlot;
#[cfg(driver_model__driver_type = "KMDF")]
pub use serial_port::SerialPortName;
pub use status::{Hresult, Result, Status};
pub use target::IoTarget;
#[cfg(driver_model__driver_type = "KMDF")]
pub use text::debug_print;
#[cfg(driver_model__driver_type = "KMDF")]
pub use time::precise_uptime_micros;
pub use time::{Micros, Millis};

use call::wdf;

/// Ties a value to the life of one device.
type Brand<'d> = core::marker::PhantomData<&'d ()>;
