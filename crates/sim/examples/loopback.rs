//! Tests a driver that reads back what was written to it, under many schedules.
//!
//! ```text
//! cargo run --profile host -p kmdf-sim --example loopback -- FUNCTION.sys [FILTER.sys]...
//! ```

use std::process::ExitCode;

use kmdf_sim::{Config, Image, Request, Sim, StackConfig, Status};

const SCHEDULES: u64 = 1000;

fn scenario(sim: Sim, images: &[Image]) {
    let load = |image| sim.load(image).expect("DriverEntry failed");
    let drivers: Vec<_> = images.iter().map(load).collect();
    let stack = sim.add_stack(StackConfig::new(&drivers));
    assert_eq!(stack.start(), Status::SUCCESS);
    let file = stack.open().expect("the device cannot be opened");

    // A driver with no queue refuses I/O, and can still be checked for leaks.
    if file.write(b"hello").status != Status::INVALID_DEVICE_REQUEST {
        assert_eq!(file.read(5).data, b"hello");

        // The cancel races the read's way into the driver, and a sleep races both.
        let sleeper = sim.spawn(move || {
            stack.sleep();
            stack.resume();
        });
        let read = file.submit(Request::read(5));
        read.cancel();
        assert_eq!(read.wait().status, Status::CANCELLED);
        sleeper.join();
    }

    file.close();
    assert_eq!(stack.eject(), Status::SUCCESS);
    drivers.into_iter().for_each(|driver| driver.unload());
}

fn main() -> ExitCode {
    let images: Vec<Image> = match std::env::args_os().skip(1).map(Image::open).collect() {
        Ok(images) => images,
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    };
    if images.is_empty() {
        eprintln!("usage: loopback FUNCTION.sys [FILTER.sys]...");
        return ExitCode::from(2);
    }
    for seed in 0..SCHEDULES {
        let config = Config {
            seed,
            kmdf_verifier: true,
            ..Config::default()
        };
        let report = kmdf_sim::run(config, |sim| scenario(sim, &images)).report;
        if !report.is_clean() {
            eprintln!("{report}");
            return ExitCode::FAILURE;
        }
    }
    println!("{SCHEDULES} schedules, all clean");
    ExitCode::SUCCESS
}
