//! Choosing an IRP's way before the framework makes a `WDFREQUEST` for it. KMDF only.
//!
//! What a filter passes down from here reaches the device on its sender's thread and at its
//! sender's IRQL, and cannot fail for lack of memory.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};

use wdk_sys::{
    IO_STACK_LOCATION, METHOD_BUFFERED, METHOD_IN_DIRECT, NTSTATUS, PIRP, WDFCONTEXT, WDFDEVICE,
    WDFDEVICE__,
};

use crate::device::Context;
use crate::object::Handle;
use crate::queue::{Control, Destination, Kind, Read};
use crate::{Device, File, FileId, Passive, PinnedFile, Result, Status, wdf, wdm};

/// Decides where each IRP of kind `K` goes, for a device whose state is a `T`.
pub trait Router<'d, T, K: Kind> {
    /// `EvtDeviceWdmIrpDispatch`. On the sender's thread, at IRQL <= `DISPATCH_LEVEL`, and on any
    /// number of CPUs at once. Removal waits for it, so `state` stays valid after the IRP has gone.
    fn route(state: &T, arrival: Arrival<'d, K>) -> Dispatched;
}

/// Shows `R` every IRP of kind `K` that reaches `device`. Only during device add, and once for each
/// kind. Before device add returns and once removal has begun, IRPs go as by
/// [`Arrival::pass_down`].
pub fn intercept<'d, K: Kind, R: Router<'d, T, K>, T>(
    device: Device<'d, T>,
    _: Passive<'_>,
) -> Result<()> {
    // SAFETY: the device is alive, and the callback expects its context.
    Status(unsafe {
        wdf!(
            WdfDeviceConfigureWdmIrpDispatchCallback,
            device.raw(),
            null_mut(),
            crate::queue::major_function::<K>(),
            Some(evt_dispatch::<K, R, T>),
            device.context().as_ptr().cast()
        )
    })
    .ok()
}

unsafe extern "C" fn evt_dispatch<'d, K: Kind, R: Router<'d, T, K>, T>(
    device: WDFDEVICE,
    _major: u8,
    _minor: u8,
    _code: u32,
    context: WDFCONTEXT,
    irp: PIRP,
    next: WDFCONTEXT,
) -> NTSTATUS {
    let arrival = Arrival {
        device: Handle::new(device),
        irp,
        next,
        kind: PhantomData,
    };
    // SAFETY: `intercept` passed the device's context.
    let context = unsafe { NonNull::new_unchecked(context.cast::<Context<T>>()) };
    // SAFETY: the framework keeps the device while it dispatches to it.
    let Some(_inside) = unsafe { context.as_ref() }.header.rundown.enter() else {
        return arrival.pass_down().0;
    };
    // SAFETY: we are inside the rundown until the router returns.
    match unsafe { Context::state(context) } {
        Some(state) => R::route(state, arrival).0,
        None => arrival.pass_down().0,
    }
}

/// Proof that an [`Arrival`] has been sent on its way. Neither is `Send`, so neither can be kept in
/// the state: a router can only return the proof for the IRP that it was given.
#[must_use = "the router returns it"]
pub struct Dispatched(NTSTATUS, PhantomData<PIRP>);

/// An IRP of kind `K` that has just arrived. Each way of sending it on may complete it and run its
/// sender's code, so hold no lock.
#[must_use = "it must be passed down, completed or queued"]
pub struct Arrival<'d, K> {
    device: Handle<'d, WDFDEVICE__>,
    irp: PIRP,
    /// Where the framework takes up its own dispatch again.
    next: WDFCONTEXT,
    kind: PhantomData<K>,
}

impl<'d, K: Kind> Arrival<'d, K> {
    fn location(&self) -> &IO_STACK_LOCATION {
        // SAFETY: the IRP is ours until `self` is consumed.
        unsafe { wdm::own_location(self.irp) }
    }

    fn file_object(&self) -> *mut c_void {
        self.location().FileObject.cast()
    }

    /// The length of a read or a write, or the code of a control request.
    pub fn detail(&self) -> K::Detail {
        crate::queue::detail::<K>(self.location())
    }

    /// Which file it was sent on, without a call to the framework. A driver above may send none.
    pub fn file_id(&self) -> Option<FileId> {
        NonNull::new(self.file_object()).map(FileId::of)
    }

    /// Looks its file up. `None` also if this device never saw that file's create.
    pub fn file(&self) -> Option<File<'d>> {
        File::of_device(self.device, self.file_object())
    }

    /// Keeps its file, to be looked up after the IRP has gone. `None` also if the file is being
    /// closed.
    pub fn pin_file(&self) -> Option<PinnedFile<'d>> {
        let object = NonNull::new(self.file_object())?;
        // SAFETY: an IRP's sender keeps its file alive.
        unsafe { PinnedFile::new(self.device, object) }
    }

    /// `WdfDeviceWdmDispatchIrp`: leaves it to the framework. A filter sends it to the driver below
    /// and any other driver fails it, unless [`queue::route`](crate::queue::route) gave its kind a
    /// queue.
    #[inline(always)]
    pub fn pass_down(self) -> Dispatched {
        let device = self.device.raw();
        // SAFETY: this is the dispatch callback, and these are its arguments.
        let status = unsafe { wdf!(WdfDeviceWdmDispatchIrp, device, self.irp, self.next) };
        Dispatched(status, PhantomData)
    }

    /// Completes it with no bytes.
    pub fn complete(self, status: Status) -> Dispatched {
        // SAFETY: the IRP is ours, and is consumed here.
        Dispatched(unsafe { wdm::complete(self.irp, status) }, PhantomData)
    }

    /// `WdfDeviceWdmDispatchIrpToIoQueue`: has the framework make a request of it in `queue`.
    #[inline(always)]
    pub fn to_queue(self, queue: &impl Destination<'d, K>) -> Dispatched {
        let (device, queue) = (self.device.raw(), crate::queue::handle_of(queue));
        // SAFETY: this is the dispatch callback, and the queue is this device's, for this kind.
        let status = unsafe { wdf!(WdfDeviceWdmDispatchIrpToIoQueue, device, self.irp, queue, 0) };
        Dispatched(status, PhantomData)
    }
}

impl<'d> Arrival<'d, Control> {
    /// So that it can wait among reads in a [`ManualQueue`](crate::queue::ManualQueue), from which
    /// `into_control` gets it back. Its `detail` becomes its output length.
    ///
    /// A `METHOD_IN_DIRECT` code comes back as the error, since its second buffer may be read-only.
    pub fn into_read(self) -> Result<Arrival<'d, Read>, Self> {
        if self.detail().0 & 3 == METHOD_IN_DIRECT {
            return Err(self);
        }
        Ok(Arrival {
            device: self.device,
            irp: self.irp,
            next: self.next,
            kind: PhantomData,
        })
    }

    /// How many bytes it brings.
    pub fn input_length(&self) -> usize {
        // SAFETY: this is the member of the union for a control request.
        unsafe { self.location().Parameters.DeviceIoControl }.InputBufferLength as usize
    }

    /// How many bytes it has room for.
    pub fn output_length(&self) -> usize {
        // SAFETY: this is the member of the union for a control request.
        unsafe { self.location().Parameters.DeviceIoControl }.OutputBufferLength as usize
    }

    /// The first four bytes of the input of a `METHOD_BUFFERED` code, if it has that many.
    pub fn input_word(&self) -> Option<u32> {
        if self.detail().0 & 3 != METHOD_BUFFERED || self.input_length() < size_of::<u32>() {
            return None;
        }
        // SAFETY: the IRP is ours.
        let associated = unsafe { &(*self.irp).AssociatedIrp };
        // SAFETY: a buffered request has this member of the union.
        let input = NonNull::new(unsafe { associated.SystemBuffer })?;
        // SAFETY: the buffer holds the input, whose length was checked.
        Some(unsafe { input.cast::<u32>().read_unaligned() })
    }
}
