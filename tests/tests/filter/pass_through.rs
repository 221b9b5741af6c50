//! Everything else goes down unchanged, with its cancellation.

use kmdf_sim::{Major, Request, Status};
use readahead_tests::rig::{empty, ended, scripted};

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
