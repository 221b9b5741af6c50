//! Section f: what the framework allocates.

use crate::prelude::*;

/// Pool blocks, IRPs and MDLs.
type Counts = [u64; 3];

const NOTHING: Counts = [0; 3];
const METHOD_BUFFERED: u64 = 0;
const METHOD_OUT_DIRECT: u64 = 2;
const METHOD_NEITHER: u64 = 3;

#[derive(Clone, Copy)]
enum Transfer {
    Read,
    Ioctl { method: u64, input: bool },
}

use Transfer::{Ioctl, Read};

const fn ioctl(method: u64) -> Transfer {
    Ioctl {
        method,
        input: true,
    }
}

fn allocated<T>(b: &Bench, action: impl FnOnce() -> T) -> (Counts, T) {
    let before = b.driver.stats().allocations;
    let result = action();
    let new = b.driver.stats().allocations - before;
    ([new.pool, new.irps, new.mdls], result)
}

fn plus_pool([pool, irps, mdls]: Counts, blocks: u64) -> Counts {
    [pool + blocks, irps, mdls]
}

fn create(b: &Bench, length: u64) -> Request {
    let handle = b.create_request(b.device.get(), b.target.get()).unwrap();
    b.pair(handle, b.memory(handle, length))
}

/// Formats, sends, and completes below.
fn transfer(b: &Bench, request: Request, transfer: Transfer, flags: u64) {
    match transfer {
        Read => _ = request.format(),
        Ioctl { method, input } => {
            let (target, code) = (b.target.get(), 0x0022_2000 | method);
            let input = if input { request.memory } else { 0 };
            let arguments = [target, request.handle, code, input, 0, request.memory, 0];
            assert_eq!(b.wdf("WdfIoTargetFormatRequestForIoctl", &arguments), 0);
        }
    }
    assert_eq!(request.set_routine().send_with(flags), Ok(()));
    b.lower.complete(SUCCESS);
    assert_eq!(b.routine_got(), [SUCCESS]);
}

/// Checks a line of the table, with no time-out, with one, and with its timer made beforehand.
/// Creating each time costs `setup` and `first` together. Pages are locked where there is an MDL.
fn costs(io: IoType, kind: Transfer, length: u64, setup: Counts, first: Counts) {
    row_with(Setup::io(io), |b| {
        // The verifier tracks the tags of a request, and of a memory object smaller than a page.
        let trackers = if length < 4096 { 2 } else { 1 };
        let setup = plus_pool(setup, trackers * u64::from(b.verifier));

        for (flags, timer) in [(0, 0), (TIMEOUT, 1)] {
            let once = || {
                let request = create(b, length);
                transfer(b, request, kind, flags);
                request.delete();
            };
            let both = [0, 1, 2].map(|each| setup[each] + first[each]);
            assert_eq!(
                allocated(b, once).0,
                plus_pool(both, timer),
                "create each time"
            );
        }

        for (flags, early_timer, late_timer) in
            [(0, false, 0), (TIMEOUT, false, 1), (TIMEOUT, true, 0)]
        {
            let (counts, request) = allocated(b, || create(b, length));
            assert_eq!(counts, setup, "setup");
            if early_timer {
                let allocate = || request.wdf("WdfRequestAllocateTimer");
                assert_eq!(allocated(b, allocate), ([1, 0, 0], 0), "timer");
            }
            let cycle = || transfer(b, request.reuse(), kind, flags);
            let locks = b.driver.stats().page_locks;
            assert_eq!(
                allocated(b, cycle).0,
                plus_pool(first, late_timer),
                "first cycle"
            );
            assert_eq!(
                allocated(b, || (0..101).for_each(|_| cycle())).0,
                NOTHING,
                "later"
            );
            assert_eq!(
                b.driver.stats().page_locks - locks,
                102 * first[2],
                "page locks"
            );
        }
    });
}

#[test]
fn f01_buffered_read() {
    costs(IoType::Buffered, Read, 64, [2, 1, 0], [2, 0, 0]);
}

#[test]
fn f02_direct_read() {
    costs(IoType::Direct, Read, 64, [2, 1, 0], [1, 0, 1]);
}

#[test]
fn f03_neither_read() {
    costs(IoType::Neither, Read, 64, [2, 1, 0], [1, 0, 0]);
}

#[test]
fn f04_buffered_ioctl() {
    costs(
        IoType::Buffered,
        ioctl(METHOD_BUFFERED),
        64,
        [2, 1, 0],
        [2, 0, 0],
    );
}

#[test]
fn f05_direct_ioctl() {
    costs(
        IoType::Buffered,
        ioctl(METHOD_OUT_DIRECT),
        64,
        [2, 1, 0],
        [1, 0, 1],
    );
}

#[test]
fn f06_direct_ioctl_without_input() {
    let kind = Ioctl {
        method: METHOD_OUT_DIRECT,
        input: false,
    };
    costs(IoType::Buffered, kind, 64, [2, 1, 0], [1, 0, 1]);
}

#[test]
fn f07_neither_ioctl() {
    costs(
        IoType::Buffered,
        ioctl(METHOD_NEITHER),
        64,
        [2, 1, 0],
        [1, 0, 0],
    );
}

#[test]
fn f08_buffered_read_of_a_page() {
    costs(IoType::Buffered, Read, 4096, [3, 1, 0], [2, 0, 0]);
}

#[test]
fn f09_direct_read_of_a_page() {
    costs(IoType::Direct, Read, 4096, [3, 1, 0], [1, 0, 1]);
}

#[test]
fn f10_buffered_ioctl_to_a_direct_device() {
    costs(
        IoType::Direct,
        ioctl(METHOD_BUFFERED),
        64,
        [2, 1, 0],
        [2, 0, 0],
    );
}

#[test]
fn f11_direct_ioctl_to_a_neither_device() {
    costs(
        IoType::Neither,
        ioctl(METHOD_OUT_DIRECT),
        64,
        [2, 1, 0],
        [1, 0, 1],
    );
}

#[test]
fn f12_buffered_ioctl_without_input() {
    row(|b| {
        let request = b.request();
        let kind = Ioctl {
            method: METHOD_BUFFERED,
            input: false,
        };
        let cycle = || allocated(b, || transfer(b, request.reuse(), kind, 0)).0;
        assert_eq!([cycle(), cycle()], [[2, 0, 0], NOTHING]);
    });
}

#[test]
fn f14_direct_reads_of_changing_length() {
    row_with(Setup::io(IoType::Direct), |b| {
        let request = create(b, 16384);
        let cycle = |length| {
            assert_eq!(request.reuse().try_format(length), SUCCESS);
            assert_eq!(request.set_routine().send(), Ok(()));
            assert_eq!(b.lower.arrival().length as u64, length);
            b.lower.complete(SUCCESS);
        };
        cycle(64);
        let later = [32, 16384, 64, 16384].map(|length| allocated(b, || cycle(length)).0);
        assert_eq!(later, [NOTHING, [0, 0, 1], NOTHING, NOTHING]);
    });
}

#[test]
fn f15_new_request_with_the_same_memory() {
    row(|b| {
        let memory = b.memory(b.device.get(), 64);
        let live = b.driver.stats().live;
        for _ in 0..10 {
            let once = || {
                let handle = b.create_request(b.device.get(), b.target.get()).unwrap();
                transfer(b, b.pair(handle, memory), Read, 0);
                b.delete(handle);
            };
            assert_eq!(allocated(b, once).0, [3 + u64::from(b.verifier), 1, 0]);
            assert_eq!(b.driver.stats().live, live);
        }
    });
}
