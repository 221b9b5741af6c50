//! Runs KMDF driver binaries inside this process.
//!
//! The simulator maps an x86-64 `.sys` file, binds it to a model of KMDF 1.33 and of the kernel
//! beneath it, and runs the driver's own machine code. A scenario plays the part of Windows and
//! of the applications:
//!
//! ```no_run
//! use kmdf_sim::{Config, Image, StackConfig};
//!
//! let image = Image::open("echo.sys")?;
//! kmdf_sim::run(Config::default(), |sim| {
//!     let driver = sim.load(&image).unwrap();
//!     let stack = sim.add_stack(StackConfig::new(&[driver]));
//!     stack.start();
//!     let file = stack.open().unwrap();
//!     file.write(b"hello");
//!     assert_eq!(file.read(5).data, b"hello");
//!     file.close();
//!     stack.eject();
//!     driver.unload();
//! })
//! .expect_clean();
//! # Ok::<(), kmdf_sim::LoadError>(())
//! ```
//!
//! Simulated threads are coroutines on the calling host thread, so a seed replays exactly and
//! scenarios share state through `Rc`. Any call into the simulator may switch threads or end the
//! run: hold no `RefCell` borrow across one. Threads that have not finished when a run ends are
//! abandoned, and what is on their stacks is not dropped.
//!
//! An image runs with this process's rights. The simulator catches mistakes; it is no sandbox.

#[cfg(not(all(target_arch = "x86_64", any(target_os = "linux", windows))))]
compile_error!("the simulator runs x86-64 machine code, on Linux or Windows");

mod abi;
mod boundary;
mod cells;
mod config;
mod event;
mod host;
mod image;
mod kernel;
mod machine;
mod mapping;
mod module;
mod platform;
mod report;
mod stats;
mod status;
mod trampolines;
mod trap;
mod umdf;
mod verifier;
mod wdf;

pub use abi::modelled_functions;
pub use config::{Config, Schedule};
pub use event::{Event, EventKind, RequestId};
pub use host::bottom::{Bottom, Irp};
pub use host::client::{Completion, File, Io, Request};
pub use host::driver::{Driver, Hook};
pub use host::sim::{JoinHandle, Signal, Sim};
pub use host::stack::{Stack, StackConfig};
pub use image::{Image, LoadError};
pub use kernel::clock::CLOCK_TICK;
pub use kernel::layout::{IoType, Major};
pub use kernel::node::{PnpEvent, RegistryValue};
pub use machine::{OutOfMemory, run, try_run};
pub use module::{Call, Faults, When};
pub use report::{Break, Fatal, Leak, Outcome, Report, Rule, Violation};
pub use stats::{Allocations, Cost, DriverStats};
pub use status::Status;
