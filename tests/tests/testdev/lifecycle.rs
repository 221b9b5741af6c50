//! Handles, power, removal and failed allocations.

use kmdf_sim::{Config, Faults, Request, Status};

use crate::{IMAGE, ending, ms, raced, stack_config, staged};

#[test]
fn out_of_d0_it_holds_io_and_keeps_its_fifo() {
    staged("", |device| {
        device.write(b"ab");
        device.stack.sleep();
        let read = device.file.submit(Request::read(2));
        let write = device.file.submit(Request::write(b"c"));
        device.assert_waits(&read);
        device.assert_waits(&write);
        device.stack.resume();
        assert_eq!(read.wait().data, b"ab");
        assert_eq!(ending(&write.wait()), (Status::SUCCESS, 1));
        assert_eq!(device.stack.rebalance(), Status::SUCCESS);
        assert_eq!(device.file.read(9).data, b"c");
    });
}

#[test]
fn cleanup_cancels_the_reads_of_that_file_only() {
    raced("", |device| {
        let other = device.stack.open().unwrap();
        let (theirs, ours) = (
            other.submit(Request::read(1)),
            device.file.submit(Request::read(1)),
        );
        other.close();
        assert_eq!(theirs.wait().status, Status::CANCELLED);
        device.write(b"a");
        assert_eq!(ours.wait().data, b"a");
    });
}

#[test]
fn cleanup_cancels_a_write_even_while_it_is_being_poured() {
    raced("fifo=2", |device| {
        let other = device.stack.open().unwrap();
        let writes = [0; 2].map(|_| other.submit(Request::write(&[1; 99])));
        let reader = device.sim.spawn(move || device.start_reads(3, 1));
        other.close();
        reader.join();
        assert!(
            writes
                .iter()
                .all(|write| write.wait().status == Status::CANCELLED)
        );
    });
}

#[test]
fn a_new_handle_never_sees_what_the_last_one_left() {
    raced("fifo=4", |device| {
        device.file.submit(Request::write(b"stale bytes"));
        // These keep the device at work on another CPU.
        let busy = device.sim.spawn(move || {
            (0..9).for_each(|_| drop(device.stack.submit(Request::ioctl(0, &[], 0)).wait()));
        });
        device.file.close();
        let file = device.stack.open().unwrap();
        let read = file.submit(Request::read(9));
        file.write(b"new");
        assert_eq!(read.wait().data, b"new");
        busy.join();
        file.close();
    });
}

#[test]
fn surprise_removal_fails_what_is_pending_and_what_is_new() {
    raced("", |device| {
        let mut ios = device.start_reads(2, 1);
        let racer = device.sim.spawn(move || device.start_reads(2, 1));
        device.stack.surprise_remove();
        ios.extend(racer.join());
        for request in [
            Request::read(1),
            Request::read(0),
            Request::write(b"a"),
            Request::ioctl(0, &[], 0),
        ] {
            ios.push(device.file.submit(request));
        }
        assert!(
            ios.iter()
                .all(|io| io.wait().status == Status::NO_SUCH_DEVICE)
        );
    });
    staged("fifo=2", |device| {
        let writes = [0; 2].map(|_| device.file.submit(Request::write(b"abc")));
        device.stack.surprise_remove();
        let endings = writes.map(|write| ending(&write.wait()));
        assert_eq!(
            endings,
            [(Status::NO_SUCH_DEVICE, 2), (Status::NO_SUCH_DEVICE, 0)]
        );
    });
}

#[test]
fn removal_does_not_wait_out_a_latency_or_a_cancel_delay() {
    raced("latency-ms=60000 cancel-delay-ms=60000", |device| {
        let reads = device.start_reads(2, 1);
        device.write(b"a");
        device.sim.settle();
        reads[1].cancel();
        let start = device.sim.now();
        device.stack.surprise_remove();
        assert_eq!(reads[0].wait().data, b"a");
        assert_eq!(reads[1].wait().status, Status::CANCELLED);
        assert!(device.sim.now() - start < ms(1000));
    });
}

#[test]
fn a_device_that_never_started_is_removed_with_reads_pending() {
    kmdf_sim::run(Config::default(), |sim| {
        let driver = sim.load(&IMAGE).unwrap();
        let stack = sim.add_stack(stack_config(driver, "cancel-delay-ms=50"));
        let read = stack.submit(Request::read(1));
        stack.remove();
        assert!(read.result().unwrap().status.is_error());
        driver.unload();
    })
    .expect_clean();
}

#[test]
fn each_call_that_fails_in_device_add_leaves_nothing_behind() {
    let fails_at = |call| {
        kmdf_sim::run(Config::default(), |sim| {
            let driver = sim.load(&IMAGE).unwrap();
            driver.inject(Faults::Call(call));
            let stack = sim.add_stack(stack_config(driver, "personality=hid"));
            stack.remove();
            let injected = driver.stats().faults_injected;
            driver.unload();
            injected != 0
        })
        .expect_clean()
    };
    assert!((0..).take_while(|&call| fails_at(call)).count() > 20);
}
