//! The paced generator.

use std::time::Duration;

use kmdf_sim::{Request, Status, When};

use crate::{data_of, ms, pattern, raced, staged};

/// Lets the batch that is due at the end of `millis` be made too.
fn just_over(millis: u64) -> Duration {
    ms(millis) + Duration::from_micros(1)
}

#[test]
fn it_makes_its_pattern_at_its_rate() {
    staged("rate=1500", |device| {
        device.sim.sleep(just_over(2000));
        assert_eq!(device.file.read(9999).data, pattern(0..3000));
        assert_eq!(device.counters().overrun_bytes, 0);
        assert_eq!(
            device.file.write(b"a").status,
            Status::INVALID_DEVICE_REQUEST
        );
    });
}

#[test]
fn it_is_exact_in_the_long_run_when_every_tick_is_late() {
    for rate in [7, 1501, 1_000_003] {
        staged(&format!("rate={rate} fifo=1"), |device| {
            let (sim, late) = (device.sim, Duration::from_micros(15_625));
            let start = sim.now();
            let hook = (device.driver).hook("EvtTimerFunc", When::Before, move |_| sim.sleep(late));
            sim.sleep(ms(60_000));
            hook.remove();
            sim.sleep(ms(200));
            let made = device.counters().bytes_generated;
            let owed = (sim.now() - start).as_micros() as u64 * rate / 1_000_000;
            assert!(
                made <= owed && owed - made <= rate / 1000 + 1,
                "{made} of {owed}"
            );
        });
    }
}

#[test]
fn what_does_not_fit_is_counted_and_leaves_a_gap() {
    staged("rate=1000 fifo=100", |device| {
        device.sim.sleep(just_over(500));
        let counters = device.counters();
        assert_eq!(
            (counters.bytes_generated, counters.overrun_bytes),
            (500, 400)
        );
        assert_eq!(device.file.read(999).data, pattern(0..100));
        assert_eq!(device.file.read(999).data, pattern(500..501));
    });
}

#[test]
fn pending_reads_are_fed_before_an_overrun_is_counted() {
    staged("rate=1000000 fifo=100", |device| {
        assert_eq!(data_of(&device.start_reads(8, 100)), pattern(0..800));
        let counters = device.counters();
        assert_eq!((counters.fifo_bytes, counters.overrun_bytes), (100, 100));
    });
}

#[test]
fn nothing_that_fits_is_lost_when_the_device_is_held_up_or_loses_power() {
    raced("rate=16000 fifo=16", |device| {
        let sim = device.sim;
        let reads = device.start_reads(64, 16);
        let hook = device
            .driver
            .hook("KeReleaseSpinLock", When::After, move |_| {
                if sim.random(8) == 0 {
                    sim.sleep(ms(1));
                }
            });
        sim.sleep(ms(2));
        drop(device.file.submit(Request::read(0)));
        device.stack.idle();
        device.stack.resume();
        hook.remove();
        let received = data_of(&reads[..32]);
        assert_eq!(received, pattern(0..received.len() as u64));
    });
}

#[test]
fn it_makes_nothing_out_of_d0() {
    staged("rate=1000", |device| {
        device.stack.sleep();
        device.sim.sleep(ms(5000));
        device.stack.resume();
        device.sim.sleep(just_over(10));
        assert_eq!(device.file.read(9999).data, pattern(0..10));
    });
}

#[test]
fn with_no_handle_its_timer_stops_and_the_next_open_starts_afresh() {
    staged("rate=1000", |device| {
        device.sim.sleep(ms(10));
        device.file.close();
        device.sim.sleep(ms(10));
        let ticks = || device.driver.stats().callbacks["EvtTimerFunc"];
        let before = ticks();
        device.sim.sleep(ms(5000));
        assert_eq!(ticks(), before);
        let file = device.stack.open().unwrap();
        device.sim.sleep(just_over(3));
        assert_eq!(file.read(9999).data, pattern(0..3));
        file.close();
    });
}
