//! A request or an IRP in the probe's hands. Each method is one raw call unless it says otherwise.

use kmdf_sim::Status;

use crate::probe::{Handle, Probe};

pub const TIMEOUT: u64 = 1;
pub const SYNCHRONOUS: u64 = 2;
pub const IGNORE_TARGET_STATE: u64 = 4;
pub const SEND_AND_FORGET: u64 = 8;

/// The length of a request's memory.
pub const LENGTH: usize = 64;

/// `WDF_REQUEST_REUSE_PARAMS`.
#[derive(Clone, Copy)]
pub struct Reuse {
    pub size: u64,
    pub flags: u64,
    pub status: Status,
    pub new_irp: u64,
}

impl Reuse {
    pub const PLAIN: Self = Self::status(Status::SUCCESS);
    /// The private flag that makes a created request one that must be completed.
    pub const MUST_COMPLETE: Self = Self {
        flags: 2,
        ..Self::status(crate::prelude::CHOSEN)
    };

    pub const fn status(status: Status) -> Self {
        Self {
            size: 24,
            flags: 0,
            status,
            new_irp: 0,
        }
    }

    pub const fn new_irp(new_irp: u64) -> Self {
        Self {
            flags: 1,
            new_irp,
            ..Self::status(crate::prelude::CHOSEN)
        }
    }
}

/// `WdfRequestSend`'s TRUE, or its FALSE with what `WdfRequestGetStatus` then says.
pub type Sent = Result<(), Status>;

#[derive(Clone, Copy)]
pub struct Request {
    pub probe: &'static Probe,
    pub handle: Handle,
    /// What `format` reads into.
    pub memory: Handle,
}

impl Request {
    pub fn wdf(self, function: &str) -> u64 {
        self.probe.wdf(function, &[self.handle])
    }

    pub fn try_reuse(self, params: Reuse) -> Status {
        let status = params.status.0.into();
        let arguments = [
            self.handle,
            params.size,
            params.flags,
            status,
            params.new_irp,
        ];
        Status(self.probe.call("reuse", &arguments) as u32)
    }

    #[track_caller]
    pub fn reuse(self) -> Self {
        assert_eq!(self.try_reuse(Reuse::PLAIN), Status::SUCCESS);
        self
    }

    /// Formats a read of `length` bytes, or with 0 of the whole memory.
    pub fn try_format(self, length: u64) -> Status {
        let arguments = [self.probe.target.get(), self.handle, self.memory, length];
        Status(self.probe.call("format_read", &arguments) as u32)
    }

    #[track_caller]
    pub fn format(self) -> Self {
        assert_eq!(self.try_format(0), Status::SUCCESS);
        self
    }

    pub fn format_as_current(self) -> Self {
        self.wdf("WdfRequestFormatRequestUsingCurrentType");
        self
    }

    pub fn set_routine(self) -> Self {
        self.probe.call("set_routine", &[self.handle]);
        self
    }

    /// Formats, and sets the routine.
    #[track_caller]
    pub fn arm(self) -> Self {
        self.format().set_routine()
    }

    /// With [`TIMEOUT`], the time-out is a second.
    pub fn send_with(self, flags: u64) -> Sent {
        let timeout = if flags & TIMEOUT == 0 {
            0
        } else {
            -10_000_000_i64
        };
        let arguments = [self.handle, self.probe.target.get(), flags, timeout as u64];
        match self.probe.call("send", &arguments) as u8 {
            0 => Err(self.status()),
            _ => Ok(()),
        }
    }

    pub fn send(self) -> Sent {
        self.send_with(0)
    }

    /// Arms and sends, which must succeed.
    #[track_caller]
    pub fn launch(self) -> Self {
        assert_eq!(self.arm().send(), Ok(()));
        self
    }

    pub fn cancel(self) -> bool {
        self.wdf("WdfRequestCancelSentRequest") != 0
    }

    pub fn is_cancelled(self) -> bool {
        self.wdf("WdfRequestIsCanceled") != 0
    }

    pub fn status(self) -> Status {
        Status(self.wdf("WdfRequestGetStatus") as u32)
    }

    pub fn irp(self) -> Irp {
        Irp {
            probe: self.probe,
            address: self.wdf("WdfRequestWdmGetIrp"),
        }
    }

    pub fn complete(self, status: Status) {
        (self.probe).wdf("WdfRequestComplete", &[self.handle, status.0.into()]);
    }

    pub fn delete(self) {
        self.probe.delete(self.handle);
    }

    /// The same request, to be formatted with other memory.
    pub fn using(self, memory: Handle) -> Self {
        Self { memory, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Irp {
    probe: &'static Probe,
    pub address: u64,
}

impl Irp {
    /// The status that an IRP from `allocate` starts with.
    pub const MARK: Status = Status(0xE000_5678);

    /// An IRP with a status of [`Self::MARK`] and its Cancel flag set, to show what a call resets.
    pub fn allocate(probe: &'static Probe) -> Self {
        let address = probe.call("allocate_irp", &[Self::MARK.0.into(), 1]);
        Self { probe, address }
    }

    pub fn status(self) -> Status {
        Status(self.probe.call("irp_status", &[self.address]) as u32)
    }

    pub fn cancel_flag(self) -> bool {
        self.probe.call("irp_cancel", &[self.address]) as u8 != 0
    }

    pub fn free(self) {
        self.probe.call("free_irp", &[self.address]);
    }
}
