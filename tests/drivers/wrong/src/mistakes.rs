//! The acts themselves.

use core::arch::asm;
use core::hint::black_box;
use core::ptr::{null, null_mut};

use wdk_sys::_WDF_IO_TARGET_PURGE_IO_ACTION::WdfIoTargetPurgeIo;
use wdk_sys::{
    KEVENT, LARGE_INTEGER, POOL_FLAG_NON_PAGED, POOL_FLAG_PAGED, PWDF_REQUEST_COMPLETION_PARAMS,
    WDF_DRIVER_CONFIG, WDFCONTEXT, WDFIOTARGET, WDFREQUEST, ntddk,
};

use crate::act::Act;
use crate::raw::{A, B, BLOCK, Read, allocate, call, free, succeed, touch, unchecked};

/// Performs the act, and completes the request unless the act is about that.
pub fn perform(act: Act, request: WDFREQUEST, target: WDFIOTARGET) {
    match act {
        Act::NeverComplete => {}
        Act::ForgetFailedSend => forward_to_purged(request, target),
        Act::UseCompletedRequest => {
            succeed(request);
            _ = call!(WdfRequestGetStatus, request);
        }
        Act::WriteCompletedBuffer => {
            let buffer = input(request).cast::<u8>();
            succeed(request);
            touch(buffer);
        }
        _ if crate::features::perform(act, request, target) => {}
        _ => {
            with_requests(act, request, target);
            with_locks(act, target);
            with_memory(act, request);
            with_the_processor(act, request);
            succeed(request);
        }
    }
}

fn with_requests(act: Act, request: WDFREQUEST, target: WDFIOTARGET) {
    let read = || Read::new(target);
    let in_flight = || read().issue(Some(ignore));
    match act {
        Act::ReuseCorrectly => _ = in_flight(),
        Act::RoutineBeforeReuse => _ = read().routine(Some(ignore)).reuse().format().send(),
        Act::FormatBeforeReuse => _ = read().format().reuse().routine(Some(ignore)).send(),
        Act::FormatInFlight => _ = in_flight().format(),
        Act::ReuseInFlight => _ = in_flight().reuse(),
        Act::SendInFlight => _ = in_flight().send(),
        Act::DeleteInFlight => _ = in_flight().delete(),
        Act::UseDeletedRequest => _ = read().delete().reuse(),
        Act::ResendForEver => _ = read().issue(Some(resend)),
        Act::PassiveCallInRoutine => _ = read().issue(Some(sleep_in_routine)),
        Act::IgnoreFailedSend => forward_to_purged(request, target),
        Act::CompleteTwice => succeed(request),
        Act::CompleteCreated => succeed(read().request),
        Act::CompleteWhileCancelable => {
            _ = call!(WdfRequestMarkCancelableEx, request, Some(cancel))
        }
        Act::CompleteWhileLent => {
            let mut borrower = read();
            _ = call!(WdfRequestRetrieveInputMemory, request, &mut borrower.memory);
            borrower.format();
        }
        Act::WrongHandleType => {
            _ = Read {
                request: target.cast(),
                ..read()
            }
            .reuse()
        }
        Act::NullParameter => _ = call!(WdfRequestReuse, read().request, null_mut()),
        Act::CreateDriverAgain => {
            let mut config = WDF_DRIVER_CONFIG::default();
            let somewhere = (&raw mut config).cast::<u8>();
            _ = call!(
                WdfDriverCreate,
                somewhere.cast(),
                somewhere.cast(),
                null_mut(),
                &mut config,
                null_mut()
            );
        }
        _ => {}
    }
}

fn with_locks(act: Act, target: WDFIOTARGET) {
    match act {
        Act::AcquireTwice => A.hold(|| A.acquire()),
        Act::ReleaseUnheld => A.release(),
        Act::ReturnHoldingLock => A.acquire(),
        Act::LockAThenB => A.hold(|| B.hold(|| ())),
        Act::LockBThenA => B.hold(|| A.hold(|| ())),
        Act::PassiveCallUnderLock => A.hold(sleep),
        Act::WaitUnderLock => A.hold(wait_for_nothing),
        Act::WaitForEver => wait_for_nothing(),
        Act::PollUnderLock => A.hold(|| while call!(WdfIoTargetGetState, target) != 0 {}),
        _ => {}
    }
}

fn with_memory(act: Act, request: WDFREQUEST) {
    let block = || allocate(POOL_FLAG_NON_PAGED);
    let freed = || {
        let block = block();
        free(block);
        block
    };
    let irp = || unchecked!(ntddk::IoAllocateIrp(1, 0));
    match act {
        Act::OverrunByOne => {
            let block = block();
            touch(block.wrapping_add(BLOCK));
            free(block);
        }
        Act::OverrunFar => touch(block().wrapping_add(2 * BLOCK)),
        Act::UseFreedPool => touch(freed()),
        Act::FreeTwice => free(freed()),
        Act::TouchPagedUnderLock => {
            let paged = allocate(POOL_FLAG_PAGED);
            touch(paged);
            A.hold(|| touch(paged.wrapping_add(1)));
        }
        Act::LeakPool => _ = block(),
        Act::LeakIrp => _ = irp(),
        Act::LeakReference => call!(
            WdfObjectReferenceActual,
            request.cast(),
            null_mut(),
            0,
            null()
        ),
        Act::FreeIrpTwice => [irp(); 2]
            .into_iter()
            .for_each(|irp| unchecked!(ntddk::IoFreeIrp(irp))),
        Act::CopyInput => {
            let (input, copy) = (input(request), block());
            unchecked!(copy.copy_from(input.cast(), input.len().min(BLOCK)));
            free(copy);
        }
        _ => {}
    }
}

fn with_the_processor(act: Act, request: WDFREQUEST) {
    match act {
        Act::BigFrame => big_frame(),
        Act::RecurseForEver => _ = recurse(0),
        Act::SpinForEver => while black_box(true) {},
        Act::Panic => panic!("on purpose"),
        Act::BugCheck => unchecked!(ntddk::KeBugCheckEx(0xE2, 1, 2, 3, 4)),
        Act::WriteNull => touch(black_box(8 as *mut u8)),
        Act::InvalidInstruction => unchecked!(asm!("ud2")),
        Act::UnmodelledFunction => call!(WdfInterruptEnable, null_mut()),
        Act::UnmodelledImport => _ = unchecked!(ntddk::ZwClose(null_mut())),
        // Two instructions for each byte of input.
        Act::RunLoop => {
            unchecked!(asm!("2:", "dec {0}", "jnz 2b", inout(reg) input(request).len() => _))
        }
        _ => {}
    }
}

pub fn input(request: WDFREQUEST) -> *mut [u8] {
    let (mut buffer, mut len) = (null_mut(), 0);
    _ = call!(
        WdfRequestRetrieveInputBuffer,
        request,
        1,
        &mut buffer,
        &mut len
    );
    core::ptr::slice_from_raw_parts_mut(buffer.cast(), len)
}

fn forward_to_purged(request: WDFREQUEST, target: WDFIOTARGET) {
    call!(WdfIoTargetPurge, target, WdfIoTargetPurgeIo);
    call!(WdfRequestFormatRequestUsingCurrentType, request);
    Read {
        request,
        target,
        memory: null_mut(),
    }
    .routine(Some(ignore))
    .send();
}

fn sleep() {
    _ = unchecked!(ntddk::KeDelayExecutionThread(
        0,
        0,
        &mut LARGE_INTEGER { QuadPart: -1 }
    ));
}

fn wait_for_nothing() {
    let mut event = KEVENT::default();
    _ = unchecked!(ntddk::KeWaitForSingleObject(
        (&raw mut event).cast(),
        0,
        0,
        0,
        null_mut()
    ));
}

#[inline(never)]
fn big_frame() {
    black_box(&mut [0_u8; 32 << 10]);
}

fn recurse(depth: usize) -> usize {
    if black_box(true) {
        black_box(recurse(depth + 1)) + 1
    } else {
        depth
    }
}

extern "C" fn ignore(
    _: WDFREQUEST,
    _: WDFIOTARGET,
    _: PWDF_REQUEST_COMPLETION_PARAMS,
    _: WDFCONTEXT,
) {
}

extern "C" fn sleep_in_routine(
    _: WDFREQUEST,
    _: WDFIOTARGET,
    _: PWDF_REQUEST_COMPLETION_PARAMS,
    _: WDFCONTEXT,
) {
    sleep();
}

extern "C" fn resend(
    request: WDFREQUEST,
    target: WDFIOTARGET,
    _: PWDF_REQUEST_COMPLETION_PARAMS,
    memory: WDFCONTEXT,
) {
    Read {
        request,
        target,
        memory: memory.cast(),
    }
    .issue(Some(resend));
}

extern "C" fn cancel(request: WDFREQUEST) {
    succeed(request);
}
