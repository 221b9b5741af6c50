//! Everything else goes down unchanged, with its cancellation.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Faults, Major, Request, Status};
use readahead_tests::rig::{empty, ended, ms, scripted};

const FLUSH_BUFFERS: u8 = 9;
const VENDOR_CODE: u32 = 0x22_2000;

/// One request of each kind, and a control code of each transfer method.
fn requests() -> Vec<(Major, Request)> {
    let control = |method| Request::ioctl(VENDOR_CODE | method, b"in", 5);
    let mut requests = vec![
        (Major::Read, Request::read(5)),
        (Major::Write, Request::write(b"in")),
        (
            Major::InternalDeviceControl,
            Request::internal_ioctl(VENDOR_CODE, b"in", 5),
        ),
        (Major::Other(FLUSH_BUFFERS), Request::other(FLUSH_BUFFERS)),
    ];
    requests.extend((0..4).map(|method| (Major::DeviceControl, control(method))));
    requests
}

#[test]
fn a_request_goes_down_as_it_came_and_comes_back_as_it_ended() {
    for retries in [0, 3] {
        scripted(&[("WriteRetries", retries)], |rig, lower| {
            let (_owner, file) = (rig.owner(), rig.open());
            for (major, request) in requests() {
                let io = rig.submit(file, request);
                let below = lower.held(major).pop().unwrap();
                assert_eq!(
                    (below.address(), below.file_object()),
                    (io.irp_address(), file.address())
                );
                let (input, output): (&[u8], &[u8]) = match major {
                    Major::Read => (b"", b"out"),
                    Major::Write => (b"in", b""),
                    Major::Other(_) => (b"", b""),
                    _ => (b"in", b"out"),
                };
                if !input.is_empty() {
                    assert_eq!(below.input(), input, "{major:?}");
                }
                let length = output.len().max(input.len());
                below.complete_with(Status::BUFFER_OVERFLOW, length, output);
                assert_eq!(
                    ended(&io),
                    (Status::BUFFER_OVERFLOW, output.to_vec()),
                    "{major:?}"
                );
                assert_eq!(io.wait().information, length, "{major:?}");
            }
        });
    }
}

#[test]
fn a_cancel_reaches_the_device() {
    for retries in [0, 3] {
        scripted(&[("WriteRetries", retries)], |rig, lower| {
            let (_owner, file) = (rig.owner(), rig.open());
            for (major, request) in requests() {
                let io = rig.submit(file, request);
                let below = lower.held(major).pop().unwrap();
                io.cancel();
                assert!(below.is_completed(), "{major:?}");
                assert_eq!(ended(&io), empty(Status::CANCELLED), "{major:?}");
            }
            assert_eq!(rig.depth(), 8);
        });
    }
}

#[test]
fn a_request_that_stays_pending_holds_up_no_other() {
    scripted(&[], |rig, lower| {
        let (_owner, file) = (rig.owner(), rig.open());
        for _ in 0..20 {
            rig.read(file, 9);
            rig.submit(file, Request::ioctl(VENDOR_CODE, &[], 0));
            rig.submit(file, Request::write(b"out"));
        }
        assert_eq!(lower.held(Major::DeviceControl).len(), 20);
        assert_eq!(lower.held(Major::Write).len(), 20);
        assert_eq!(lower.reads().len(), 8 + 20);
        file.cancel_all();
    });
}

#[test]
fn the_device_decides_on_an_open_and_sees_its_cleanup_and_close() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::Create, Status::SHARING_VIOLATION);
        assert_eq!(rig.stack.open().err(), Some(Status::SHARING_VIOLATION));
        lower.hold(Major::Create);
        rig.close(rig.open());
        let seen: Vec<Major> = lower.arrivals().iter().map(|it| it.major).collect();
        assert_eq!(
            seen,
            [Major::Create, Major::Create, Major::Cleanup, Major::Close]
        );
    });
}

#[test]
fn a_request_reaches_the_device_on_its_senders_thread_and_irql_with_no_request_object() {
    for irql in [0, 2] {
        scripted(&[], |rig, lower| {
            let (_owner, file) = (rig.owner(), rig.open());
            rig.filter.inject(Faults::AllIncomingRequests);
            for (major, request) in requests() {
                rig.sim.at_irql(irql, || file.submit(request));
                let below = lower.held(major).pop().unwrap();
                assert_eq!((below.thread(), below.irql()), (rig.sim.thread(), irql));
                below.complete(Status::SUCCESS, &[]);
            }
            assert_eq!(rig.filter.stats().faults_injected, 0);
        });
    }
}

/// On another thread, its addresses would be those of another process.
#[test]
fn with_no_memory_a_neither_code_is_not_handed_to_a_thread_that_is_busy_below() {
    const NEITHER: u32 = VENDOR_CODE | 7;
    scripted(&[], |rig, lower| {
        let (sim, threads) = (rig.sim, Rc::new(RefCell::new(Vec::new())));
        let seen = threads.clone();
        lower.on(Major::DeviceControl, move |code| {
            match code.control_code() {
                NEITHER => seen.borrow_mut().push(code.thread()),
                _ => sim.sleep(ms(5)),
            }
            code.complete(Status::SUCCESS, &[]);
        });
        let (one, other) = (rig.open(), rig.open());
        rig.filter.inject(Faults::IncomingRequest(1));
        let slow = sim.spawn(move || one.ioctl(VENDOR_CODE, &[], 0));
        sim.sleep(ms(1));
        other.ioctl(NEITHER, b"in", 8);
        slow.join();
        assert_eq!(threads.take(), [sim.thread()]);
    });
}

/// serenum opens a port in this way, to look for a device on it.
#[test]
fn an_open_with_no_file_object_is_the_devices_and_starts_no_stream() {
    for profile in 1..=3 {
        scripted(&[("Profile", profile)], |rig, lower| {
            lower.end_at_once(Major::Read, Status::TIMEOUT);
            let requests = [
                Request::create(),
                Request::read(4096),
                Request::cleanup(),
                Request::close(),
            ];
            let statuses = requests.map(|request| rig.stack.submit(request).wait().status);
            assert!(statuses.iter().all(|status| status.is_success()));
            let seen: Vec<_> = lower
                .arrivals()
                .iter()
                .map(|it| (it.major, it.file))
                .collect();
            let expected = [Major::Create, Major::Read, Major::Cleanup, Major::Close];
            assert_eq!(seen, expected.map(|major| (major, 0)));
        });
    }
}
