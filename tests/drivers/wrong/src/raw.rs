//! Short names for raw calls, with none of the checks that would prevent a mistake.

use core::ffi::c_void;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use wdk_sys::{
    _POOL_TYPE::NonPagedPoolNx, PFN_WDF_REQUEST_COMPLETION_ROUTINE, POOL_FLAGS, STATUS_SUCCESS,
    WDF_REQUEST_REUSE_PARAMS, WDFIOTARGET, WDFMEMORY, WDFREQUEST, WDFSPINLOCK, WDFSPINLOCK__,
    WDFWAITLOCK__,
};

/// Does what may break a contract.
macro_rules! unchecked {
    ($action:expr) => {
        // SAFETY: none is claimed. Breaking contracts, in the simulator, is this driver's job.
        unsafe { $action }
    };
}

/// Calls the framework.
macro_rules! call {
    ($function:ident $(, $argument:expr)*) => {{
        #[allow(unused_unsafe, reason = "an argument may be a call itself")]
        let result = $crate::raw::unchecked!(wdk_sys::call_unsafe_wdf_function_binding!($function $(, $argument)*));
        result
    }};
}

pub(crate) use {call, unchecked};

pub const BLOCK: usize = 64;

/// The `Size` field of a framework structure.
pub const fn size<T>() -> u32 {
    size_of::<T>() as u32
}

pub struct Lock(AtomicPtr<WDFSPINLOCK__>);

pub static A: Lock = Lock(AtomicPtr::new(null_mut()));
pub static B: Lock = Lock(AtomicPtr::new(null_mut()));

pub static WAIT_LOCK: AtomicPtr<WDFWAITLOCK__> = AtomicPtr::new(null_mut());

pub fn create_locks() {
    _ = call!(WdfWaitLockCreate, null_mut(), WAIT_LOCK.as_ptr());
    for lock in [&A, &B] {
        let mut handle: WDFSPINLOCK = null_mut();
        _ = call!(WdfSpinLockCreate, null_mut(), &mut handle);
        lock.0.store(handle, Relaxed);
    }
}

impl Lock {
    pub fn acquire(&self) {
        call!(WdfSpinLockAcquire, self.0.load(Relaxed));
    }

    pub fn release(&self) {
        call!(WdfSpinLockRelease, self.0.load(Relaxed));
    }

    pub fn hold(&self, meanwhile: impl FnOnce()) {
        self.acquire();
        meanwhile();
        self.release();
    }
}

pub fn allocate(flags: POOL_FLAGS) -> *mut u8 {
    unchecked!(wdk_sys::ntddk::ExAllocatePool2(
        flags,
        BLOCK as u64,
        u32::from_le_bytes(*b"Oops")
    ))
    .cast()
}

pub fn free(block: *mut u8) {
    unchecked!(wdk_sys::ntddk::ExFreePool(block.cast()));
}

pub fn touch(address: *mut u8) {
    unchecked!(address.write_volatile(1));
}

pub fn succeed(request: WDFREQUEST) {
    call!(WdfRequestComplete, request, STATUS_SUCCESS);
}

/// A read of the driver's own. The framework deletes it at unload.
#[derive(Clone, Copy)]
pub struct Read {
    pub request: WDFREQUEST,
    pub target: WDFIOTARGET,
    pub memory: WDFMEMORY,
}

impl Read {
    pub fn new(target: WDFIOTARGET) -> Self {
        let (mut request, mut memory) = (null_mut(), null_mut());
        _ = call!(WdfRequestCreate, null_mut(), target, &mut request);
        _ = call!(
            WdfMemoryCreate,
            null_mut(),
            NonPagedPoolNx,
            0,
            BLOCK,
            &mut memory,
            null_mut()
        );
        Self {
            request,
            target,
            memory,
        }
    }

    pub fn reuse(self) -> Self {
        let mut params = WDF_REQUEST_REUSE_PARAMS {
            Size: size::<WDF_REQUEST_REUSE_PARAMS>(),
            ..Default::default()
        };
        _ = call!(WdfRequestReuse, self.request, &mut params);
        self
    }

    pub fn format(self) -> Self {
        _ = call!(
            WdfIoTargetFormatRequestForRead,
            self.target,
            self.request,
            self.memory,
            null_mut(),
            null_mut()
        );
        self
    }

    /// The routine's context is the memory.
    pub fn routine(self, routine: PFN_WDF_REQUEST_COMPLETION_ROUTINE) -> Self {
        call!(
            WdfRequestSetCompletionRoutine,
            self.request,
            routine,
            self.memory.cast::<c_void>()
        );
        self
    }

    pub fn send(self) -> Self {
        _ = call!(WdfRequestSend, self.request, self.target, null_mut());
        self
    }

    /// The four steps, in the right order.
    pub fn issue(self, routine: PFN_WDF_REQUEST_COMPLETION_ROUTINE) -> Self {
        self.reuse().format().routine(routine).send()
    }

    pub fn delete(self) -> Self {
        call!(WdfObjectDelete, self.request.cast());
        self
    }
}
