//! hidapi, and other readers of a HID collection.

use std::fmt::Debug;

use kmdf_sim::{File, Io, Request, Status};
use readahead_tests::rig::{Value, ms};
use readahead_tests::serial::codes::{to_bytes, word};
use readahead_tests::serial::{Bench, Seen};

use crate::collection::{Collection, HID_FLUSH_QUEUE, REPORT, SET_NUM_INPUT_BUFFERS};

/// `Profile` 3 is HID.
const FOR_HID: &[Value] = &[("Profile", 3), ("Framing", 1), ("ReadSize", REPORT as u32)];

fn hid<'a, T: Debug>(scenario: impl Fn(&Bench, Collection) -> T + 'a) -> Seen<'a, T> {
    Seen::of(FOR_HID, Collection::new, scenario)
}

/// A handle as hidapi uses it: one read at a time, which stays pending when the wait for it is over.
struct Hidapi {
    file: File,
    pending: Option<Io>,
}

impl Hidapi {
    /// hidapi itself asks for 64 buffers.
    fn open(bench: &Bench, buffers: u32) -> Self {
        let file = bench.open();
        file.ioctl(SET_NUM_INPUT_BUFFERS, &to_bytes(&[buffers]), 0);
        let pending = None;
        Self { file, pending }
    }

    /// The next report's number.
    fn read(&mut self, timeout: u64) -> Option<u32> {
        let submit = || self.file.submit(Request::read(REPORT));
        let read = self.pending.get_or_insert_with(submit);
        let report = read.wait_timeout(ms(timeout))?.data;
        self.pending = None;
        assert_eq!((report.len(), word(&report, 0)), (REPORT, 1));
        Some(word(&report, 1))
    }

    /// Reads until the device is silent, and counts the reports. They must be in order.
    fn drain(&mut self) -> usize {
        let numbers = Vec::from_iter(std::iter::from_fn(|| self.read(100)));
        assert!(numbers.is_sorted_by(|a, b| a < b));
        numbers.len()
    }
}

/// At device add a collection has neither I/O flag yet.
#[test]
fn hid_collection_has_no_io_flags_at_device_add() {
    hid(|bench, _| bench.filter.is_some_and(|it| bench.stack.has_device(it)))
        .cured(|joined| *joined);
}

/// Of 1,000 reports in a second, how many reach a client that stalls after the first.
fn reports_after_a_stall(bench: &Bench, device: &Collection, buffers: u32, stall: u64) -> usize {
    let mut handle = Hidapi::open(bench, buffers);
    device.send(1, 1, 0..1000);
    handle.read(100);
    bench.sleep(stall);
    1 + handle.drain()
}

/// <https://github.com/signal11/hidapi/pull/159>, <https://github.com/mikeobrien/HidLibrary/issues/77>
#[test]
fn hidapi_survives_a_stall() {
    hid(|bench, device| reports_after_a_stall(bench, &device, 64, 500))
        .cured(|count| *count == 1000);
}

#[test]
fn alternative_512_input_buffers_survive_the_same_stall() {
    hid(|bench, device| reports_after_a_stall(bench, &device, 512, 500))
        .still(|count| *count == 1000);
}

/// Past the class driver's limit only the filter is left.
#[test]
fn hid_survives_a_stall_of_more_than_512_reports() {
    hid(|bench, device| reports_after_a_stall(bench, &device, 512, 900))
        .cured(|count| *count == 1000);
}

/// The first report after `HidD_FlushQueue`. <https://github.com/libusb/hidapi/issues/241>
#[test]
fn hid_flush_queue_drops_old_reports() {
    hid(|bench, device| {
        let mut handle = Hidapi::open(bench, 64);
        device.send(1, 1, 0..20);
        handle.read(100);
        bench.sleep(100);
        handle.file.ioctl(HID_FLUSH_QUEUE, &[], 0);
        device.send(5, 1, 777..778);
        handle.read(100)
    })
    .still(|number| *number == Some(777));
}

fn age_after_five_seconds(bench: &Bench, handle: &mut Hidapi) -> u64 {
    let mut age = 0;
    while bench.now() < 5000 {
        bench.sleep(16);
        let number = handle.read(100).expect("a report");
        age = bench.now() - (1 + 4 * u64::from(number));
    }
    age
}

/// A game pad at 250 Hz, two buffers, and a read every 16 ms. The report's age after five seconds.
/// <https://github.com/Jays2Kings/DS4Windows/issues/268>
#[test]
fn hid_with_two_input_buffers_stays_fresh() {
    hid(|bench, device| {
        let mut handle = Hidapi::open(bench, 2);
        device.send(1, 4, 0..1300);
        age_after_five_seconds(bench, &mut handle)
    })
    .still(|age| *age <= 25);
}

/// A client that forgets the report's ID is refused, and loses nothing.
#[test]
fn hid_read_with_no_room_for_a_report_fails() {
    hid(|bench, device| {
        let file = bench.open();
        device.send(1, 1, 0..2);
        [REPORT - 1, REPORT].map(|length| bench.call(file, Request::read(length)))
    })
    .still(|[short, next]| short.status.is_error() && next.bytes.len() == REPORT);
}

/// A read with room for several reports, and for part of another.
#[test]
fn hid_reports_stay_whole_in_a_long_read() {
    hid(|bench, device| {
        let file = bench.open();
        device.send(1, 1, 0..10);
        bench.sleep(20);
        [(); 3].map(|()| bench.call(file, Request::read(256)).bytes.len())
    })
    .still(|lengths| lengths.iter().all(|length| length % REPORT == 0));
}

#[test]
fn hid_handles_each_get_every_report() {
    hid(|bench, device| {
        let mut handles = [(); 2].map(|()| Hidapi::open(bench, 64));
        device.send(1, 1, 0..100);
        let mut counts = [0; 2];
        for number in 0..100 {
            for (handle, count) in handles.iter_mut().zip(&mut counts) {
                *count += u32::from(handle.read(100) == Some(number));
            }
        }
        counts
    })
    .still(|counts| *counts == [100; 2]);
}

/// How many reports each read of a late client brings. `Framing` has no say on this profile.
#[test]
fn hid_read_takes_as_many_reports_as_fit() {
    for framing in [0, 1] {
        let settings = [FOR_HID[0], FOR_HID[2], ("Framing", framing)];
        Seen::of(&settings, Collection::new, |bench, device| {
            let file = bench.open();
            device.send(1, 1, 0..8);
            file.read(REPORT);
            bench.sleep(20);
            [(); 3].map(|()| bench.call(file, Request::read(256)).bytes.len())
        })
        .still(|lengths| *lengths == [3 * REPORT, 3 * REPORT, REPORT]);
    }
}

/// The same refusal as the class driver's, once the filter holds reports.
#[test]
fn hid_read_with_no_room_fails_in_mid_stream_too() {
    hid(|bench, device| {
        let mut handle = Hidapi::open(bench, 64);
        device.send(1, 1, 0..3);
        handle.read(100);
        bench.sleep(20);
        (handle.file.read(REPORT - 1).status, handle.read(100))
    })
    .still(|seen| *seen == (Status::INVALID_BUFFER_SIZE, Some(1)));
}

#[test]
fn hid_flush_queue_leaves_a_waiting_read() {
    hid(|bench, device| {
        let mut handle = Hidapi::open(bench, 64);
        handle.read(10);
        handle.file.ioctl(HID_FLUSH_QUEUE, &[], 0);
        device.send(5, 1, 777..778);
        handle.read(100)
    })
    .still(|number| *number == Some(777));
}

/// The class driver refuses a single buffer, so the client has not asked for fresh reports.
#[test]
fn hid_survives_a_stall_after_a_refused_number_of_buffers() {
    hid(|bench, device| reports_after_a_stall(bench, &device, 1, 500))
        .cured(|count| *count == 1000);
}

/// The report's age, as above, for a client that lowers its buffers once it has begun to read.
#[test]
fn hid_becomes_fresh_when_the_buffers_are_lowered_in_mid_stream() {
    hid(|bench, device| {
        let mut handle = Hidapi::open(bench, 64);
        device.send(1, 4, 0..1300);
        handle.read(100);
        (handle.file).ioctl(SET_NUM_INPUT_BUFFERS, &to_bytes(&[2]), 0);
        age_after_five_seconds(bench, &mut handle)
    })
    .still(|age| *age <= 25);
}

/// Many programs open a collection only to ask about it, and must not take the filter from a reader.
#[test]
fn hid_handle_that_never_reads_leaves_the_filter_to_another() {
    hid(|bench, device| {
        Hidapi::open(bench, 64);
        reports_after_a_stall(bench, &device, 64, 500)
    })
    .cured(|count| *count == 1000);
}
