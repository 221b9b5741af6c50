//! Overlapped reads, writes and control codes that own their buffers.

use std::cell::UnsafeCell;
use std::fs::File;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle, RawHandle};
use std::ptr::{null, null_mut};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use windows_sys::Win32::Foundation::{ERROR_IO_PENDING, GetLastError, WAIT_OBJECT_0};
use windows_sys::Win32::Storage::FileSystem::{ReadFile, WriteFile};
use windows_sys::Win32::System::IO::{CancelIoEx, DeviceIoControl, OVERLAPPED};
use windows_sys::Win32::System::Threading::{
    CreateEventW, INFINITE, WaitForMultipleObjects, WaitForSingleObject,
};

use crate::backend::{Completion, Request, Status};

/// The most handles that one wait can take.
const MAXIMUM_WAIT_OBJECTS: usize = 64;

#[link(name = "ntdll")]
unsafe extern "system" {
    /// The status behind the last error. Several statuses share one Win32 code.
    safe fn RtlGetLastNtStatus() -> u32;
}

pub enum Io {
    /// It failed inside the call, so the system will neither set an event nor store a status.
    Refused(Status),
    Started(Started),
}

/// The system writes to `overlapped` and `output` until it sets `event`. Dropping waits for that.
pub struct Started {
    file: Arc<File>,
    event: OwnedHandle,
    /// Behind a pointer that, unlike a `Box`, may be moved while others use what it points to.
    overlapped: Rc<UnsafeCell<OVERLAPPED>>,
    _input: Vec<u8>,
    output: Vec<u8>,
}

impl Io {
    pub fn start(file: &Arc<File>, request: Request<'_>) -> Self {
        let (input, output_len) = match request {
            Request::Read(len) => (&[][..], len),
            Request::Write(input) => (input, 0),
            Request::Control {
                input, output_len, ..
            } => (input, output_len),
        };
        let (Ok(sent), Ok(wanted)) = (u32::try_from(input.len()), u32::try_from(output_len)) else {
            return Self::Refused(Status::INVALID_BUFFER_SIZE);
        };
        // SAFETY: no pointer is passed. The event is manual-reset, and starts clear.
        let event = unsafe { CreateEventW(null(), 1, 0, null()) };
        if event.is_null() {
            return Self::Refused(Status::INSUFFICIENT_RESOURCES);
        }
        let overlapped = Rc::new(UnsafeCell::new(OVERLAPPED {
            hEvent: event,
            ..OVERLAPPED::default()
        }));
        // SAFETY: the handle is new, and nothing else closes it.
        let event = unsafe { OwnedHandle::from_raw_handle(event) };
        let (input, mut output) = (input.to_vec(), vec![0; output_len]);
        let (device, place) = (file.as_raw_handle(), overlapped.get());
        let (from, into) = (input.as_ptr(), output.as_mut_ptr());
        // SAFETY: the lengths are the buffers' own. The buffers and the OVERLAPPED are on the heap,
        // and `Started` keeps them until the request is done.
        let done = unsafe {
            match request {
                Request::Read(_) => ReadFile(device, into, wanted, null_mut(), place),
                Request::Write(_) => WriteFile(device, from, sent, null_mut(), place),
                Request::Control { code, .. } => {
                    let (from, into) = (from.cast(), into.cast());
                    DeviceIoControl(device, code, from, sent, into, wanted, null_mut(), place)
                }
            }
        };
        // SAFETY: it only reads a field of this thread.
        if done == 0 && unsafe { GetLastError() } != ERROR_IO_PENDING {
            // A warning also fails the call, but completes as a success does, and may bring data.
            let status = Status(RtlGetLastNtStatus());
            if is_error(status) || !is_set(&event) {
                return Self::Refused(status);
            }
        }
        Self::Started(Started {
            file: Arc::clone(file),
            event,
            overlapped,
            _input: input,
            output,
        })
    }

    pub fn cancel(&self) {
        if let Self::Started(started) = self {
            started.cancel();
        }
    }

    pub fn finish(self) -> Completion {
        let (status, transferred, mut data) = match self {
            Self::Refused(status) => (status, 0, Vec::new()),
            Self::Started(mut started) => {
                wait(&started.event, INFINITE);
                // SAFETY: the event is set, so the system has finished writing.
                let result = unsafe { *started.overlapped.get() };
                let status = Status(result.Internal as u32);
                let count = if is_error(status) {
                    0
                } else {
                    result.InternalHigh
                };
                (status, count, mem::take(&mut started.output))
            }
        };
        data.truncate(transferred);
        Completion {
            status,
            transferred,
            data,
        }
    }
}

impl Started {
    fn cancel(&self) {
        // SAFETY: both are alive. It fails only if the request is done, which is as good.
        unsafe { CancelIoEx(self.file.as_raw_handle(), self.overlapped.get()) };
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        if !is_set(&self.event) {
            self.cancel();
            wait(&self.event, INFINITE);
        }
    }
}

pub fn wait_any(pending: &[&Io], timeout: Duration) -> Option<usize> {
    let mut events = Vec::with_capacity(pending.len());
    for (index, io) in pending.iter().enumerate() {
        match io {
            Io::Started(started) => events.push(started.event.as_raw_handle()),
            Io::Refused(_) => return first_set(&events, Duration::ZERO).or(Some(index)),
        }
    }
    if events.is_empty() {
        thread::sleep(timeout);
        return None;
    }
    if events.len() <= MAXIMUM_WAIT_OBJECTS {
        return first_set(&events, timeout);
    }
    // Too many for one wait, so those past the first group are polled.
    let start = Instant::now();
    loop {
        let done = first_set(&events, timeout.min(Duration::from_millis(1)));
        if done.is_some() || start.elapsed() >= timeout {
            return done;
        }
    }
}

/// Waits for up to `timeout` on the first group of `events`, then looks at the others.
fn first_set(events: &[RawHandle], timeout: Duration) -> Option<usize> {
    let rounded_up = timeout.as_nanos().div_ceil(1_000_000);
    let mut milliseconds = u32::try_from(rounded_up).unwrap_or(INFINITE);
    let mut groups = events.chunks(MAXIMUM_WAIT_OBJECTS).enumerate();
    groups.find_map(|(number, group)| {
        let (count, limit) = (group.len() as u32, mem::take(&mut milliseconds));
        // SAFETY: `group` holds `count` open handles.
        let index = unsafe { WaitForMultipleObjects(count, group.as_ptr(), 0, limit) };
        (index < count).then(|| number * MAXIMUM_WAIT_OBJECTS + index as usize)
    })
}

fn wait(event: &OwnedHandle, milliseconds: u32) -> bool {
    // SAFETY: the handle is open.
    unsafe { WaitForSingleObject(event.as_raw_handle(), milliseconds) == WAIT_OBJECT_0 }
}

fn is_set(event: &OwnedHandle) -> bool {
    wait(event, 0)
}

/// `NT_ERROR`.
fn is_error(status: Status) -> bool {
    status.0 >> 30 == 3
}
