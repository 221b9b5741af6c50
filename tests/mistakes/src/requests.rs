//! The classic mistakes of request reuse.

use kmdf::queue::Read;
use kmdf::request::{
    Borrowing, Done, Incoming, OnCompletion, Operation, Request, ReuseFlags, ReuseParams,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, Hresult, Status};
use request_pool::{Completed, Fresh, Pool};

pub const READ: Operation = Operation::Read { length: 64 };

pub fn params() -> ReuseParams {
    WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Hresult(0))
}

pub struct Routine;

impl<'d, O> OnCompletion<'d, (), O> for Routine {
    fn completed(_: &(), _: Request<'d, O, Done>) {}
}

pub fn one_cycle<'d>(device: Device<'d, ()>, request: Completed<'d>) -> Option<()> {
    let target = device.io_target();
    #[cfg(not(mistake = "resend_without_a_reuse"))]
    let request = request.reuse(&params()).ok()?;
    #[cfg(not(mistake = "send_without_a_format"))]
    //~ resend_without_a_reuse: E0599 no method named `format`
    let request = request.format(target, READ, None).ok()?;
    #[cfg(mistake = "format_from_before_the_reuse")]
    let request = request.reuse(&params()).ok()?;
    #[cfg(not(mistake = "send_without_a_routine"))]
    //~ send_without_a_format: E0599 no method named `set_completion_routine`
    //~ format_from_before_the_reuse: E0599 no method named `set_completion_routine`
    let request = request.set_completion_routine::<Routine, _>(device);
    #[cfg(mistake = "routine_from_before_the_reuse")]
    let request = (request.reuse(&params()).ok()?.format(target, READ, None)).ok()?;
    #[cfg(mistake = "send_straight_after_the_reuse")]
    let request = request.reuse(&params()).ok()?;
    //~ send_without_a_routine: E0599 no method named `send`
    //~ routine_from_before_the_reuse: E0599 no method named `send`
    //~ send_straight_after_the_reuse: E0599 no method named `send`
    request.send(None).ok()
}

pub fn in_flight<'d>(device: Device<'d, ()>, idle: Fresh<'d>) -> Option<()> {
    let formatted = idle.format(device.io_target(), READ, None).ok()?;
    let armed = formatted.set_completion_routine::<Routine, _>(device);
    armed.send(None).ok()?;
    #[cfg(mistake = "reuse_in_flight")]
    //~ reuse_in_flight: E0382 use of moved value: `armed`
    armed.reuse(&params()).ok()?;
    #[cfg(mistake = "format_in_flight")]
    //~ format_in_flight: E0382 use of moved value: `idle`
    idle.format(device.io_target(), READ, None).ok()?;
    #[cfg(mistake = "send_in_flight")]
    //~ send_in_flight: E0382 use of moved value: `armed`
    armed.send(None).ok()?;
    Some(())
}

pub fn from_a_pool(pool: &Pool<'_, ()>) -> Option<()> {
    let mut request = pool.take()?;
    request.input_mut().fill(1);
    pool.send::<Routine>(request, READ, None).ok()?;
    #[cfg(mistake = "write_to_memory_in_flight")]
    //~ write_to_memory_in_flight: E0382 borrow of moved value: `request`
    request.input_mut().fill(2);
    Some(())
}

pub fn after_the_trip<'d>(pool: &Pool<'d, ()>, request: Completed<'d>) -> Option<u8> {
    let output = request.output();
    #[cfg(not(mistake = "read_output_after_giving_back"))]
    let first = output.first().copied();
    #[cfg(not(mistake = "complete_a_created_request"))]
    //~ read_output_after_giving_back: E0505 cannot move out of `request`
    pool.give_back(request);
    #[cfg(mistake = "complete_a_created_request")]
    //~ complete_a_created_request: E0599 no method named `complete`
    request.complete(Status::SUCCESS);
    #[cfg(mistake = "read_output_after_giving_back")]
    let first = output.first().copied();
    first
}

pub fn lend<'d>(device: Device<'d, ()>, own: Fresh<'d>, read: Incoming<'d, Read>) -> Option<()> {
    let formatted = own.read_into(device.io_target(), read).ok()?;
    #[cfg(mistake = "complete_while_lent")]
    //~ complete_while_lent: E0382 use of moved value: `read`
    read.complete(Status::SUCCESS);
    let armed = formatted.set_completion_routine::<Routine, _>(device);
    armed.send(None).ok()
}

pub fn after_lending(request: Request<'_, Borrowing, Done>) -> Option<()> {
    #[cfg(not(mistake = "complete_before_the_borrower_is_reused"))]
    let (_own, request) = request.reuse(&params()).ok()?;
    //~ complete_before_the_borrower_is_reused: E0599 no method named `complete_as_it_ended`
    request.complete_as_it_ended();
    Some(())
}

pub fn complete(read: Incoming<'_, Read>) {
    let _file = read.file();
    read.complete(Status::SUCCESS);
    #[cfg(mistake = "use_after_completion")]
    //~ use_after_completion: E0382 borrow of moved value: `read`
    let _file = read.file();
    #[cfg(mistake = "complete_twice")]
    //~ complete_twice: E0382 use of moved value: `read`
    read.complete(Status::SUCCESS);
}

pub fn reply(read: Incoming<'_, Read>) -> Option<()> {
    let mut reply = read.reply()?;
    reply.append(b"in time");
    reply.complete(Status::SUCCESS);
    #[cfg(mistake = "write_output_after_completion")]
    //~ write_output_after_completion: E0382 borrow of moved value: `reply`
    reply.append(b"too late");
    Some(())
}
