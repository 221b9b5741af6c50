//! Mistakes with arriving IRPs, and with the control device.

use kmdf::dispatch::{Arrival, Dispatched, Router};
use kmdf::queue::{Control, ManualQueue, Read, Write};
use kmdf::request::{ControlCode, Incoming};
use kmdf::{DeviceEvents, DeviceInit, Devices, Driver, Passive, Result, SpinLock, Status};

#[cfg(not(any(mistake = "keep_an_arrival", mistake = "keep_a_proof_of_dispatch")))]
type Kept<'d> = kmdf::PinnedFile<'d>;
#[cfg(mistake = "keep_an_arrival")]
type Kept<'d> = Arrival<'d, Read>;
#[cfg(mistake = "keep_a_proof_of_dispatch")]
type Kept<'d> = Dispatched;

pub struct Keeper<'d>(pub SpinLock<'d, Option<Kept<'d>>>);

//~ keep_an_arrival: E0277 between threads safely
//~ keep_a_proof_of_dispatch: E0277 between threads safely
impl<'d> DeviceEvents<'d> for Keeper<'d> {}

pub struct Queues<'d> {
    pub reads: ManualQueue<'d, Read>,
    pub writes: ManualQueue<'d, Write>,
}

impl<'d> Router<'d, Self, Write> for Queues<'d> {
    fn route(state: &Self, write: Arrival<'d, Write>) -> Dispatched {
        #[cfg(mistake = "dispatch_twice")]
        let _first = write.pass_down();
        #[cfg(not(mistake = "queue_of_another_kind"))]
        let queue = &state.writes;
        #[cfg(mistake = "queue_of_another_kind")]
        let queue = &state.reads;
        //~ dispatch_twice: E0382 use of moved value: `write`
        //~ queue_of_another_kind: E0277 Destination
        write.to_queue(queue)
    }
}

pub struct Visited;

impl DeviceEvents<'_> for Visited {}

impl Driver for Visited {
    type State<'d> = Self;

    fn add_device<'d>(init: DeviceInit<'d, Self>, _: Passive<'_>) -> Result<Self> {
        init.create().map(|_| Self)
    }

    fn control(
        request: Incoming<'_, Control>,
        _: ControlCode,
        devices: Devices<'_, Self>,
        _: Passive<'_>,
    ) {
        #[cfg(not(mistake = "control_request_in_a_visit"))]
        let mut brought = Some(request.input_length());
        #[cfg(mistake = "control_request_in_a_visit")]
        let mut brought = Some(request);
        //~ control_request_in_a_visit: E0521 borrowed data escapes
        devices.find_map(move |_, _, _| brought.take().map(drop));
        #[cfg(not(mistake = "control_request_in_a_visit"))]
        request.complete(Status::SUCCESS);
    }
}
