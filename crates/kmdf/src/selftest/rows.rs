//! The rows. Each records its values in the order of its `Row::checks`.
//!
//! Declare an IRP before the request that is given it, and a lender before its borrower: they are
//! dropped in the opposite order, however the row ends.

use core::ptr::null_mut;

use readahead_protocol::selftest::{CHOSEN, IOCTL_SELFTEST, Row};
use wdk_sys::_WDF_IO_TARGET_PURGE_IO_ACTION::{WdfIoTargetPurgeIo, WdfIoTargetPurgeIoAndWait};
use wdk_sys::_WDF_IO_TARGET_SENT_IO_ACTION::{
    WdfIoTargetCancelSentIo, WdfIoTargetLeaveSentIoPending,
};
use wdk_sys::_WDF_REQUEST_SEND_OPTIONS_FLAGS::{
    WDF_REQUEST_SEND_OPTION_IGNORE_TARGET_STATE as IGNORE_TARGET_STATE,
    WDF_REQUEST_SEND_OPTION_SEND_AND_FORGET as SEND_AND_FORGET,
    WDF_REQUEST_SEND_OPTION_TIMEOUT as TIMEOUT,
};
use wdk_sys::{PIRP, WDF_REQUEST_REUSE_PARAMS as Params};

use super::bench::Bench;
use super::calls::{Home, SendFlags, with_irp, with_status};
use super::probe::Probe;
use crate::request::Irp;
use crate::{Result, Status};

type B<'b> = &'b Bench<'b>;

pub(super) fn run(row: Row, b: B<'_>) -> Result<()> {
    let plain = with_status(0);
    match row {
        Row::A01 => refused(
            b,
            &[0, 23, 32].map(|size| Params {
                Size: size,
                ..plain
            }),
        )?,
        Row::A02 => refused(
            b,
            &[4, 1 << 31].map(|flags| Params {
                Flags: flags,
                ..plain
            }),
        )?,
        Row::A05 => {
            let sender = Probe::owning(b)?;
            b.see(
                sender
                    .deliver()?
                    .home()?
                    .reuse_with(Params { Flags: 2, ..plain }),
            );
        }
        Row::A52 => {
            let irp = Probe::marked_irp(b)?;
            let request = created(b)?;
            b.see(request.home()?.reuse_with(Params {
                NewIrp: irp.raw(),
                ..plain
            }));
            b.see(request.home()?.irp() == irp.raw());
        }
        Row::A13 => {
            let request = created(b)?;
            b.see(request.home()?.status());
            b.see(request.home()?.reuse_with(with_status(CHOSEN)));
            b.see(request.home()?.status());
            b.see(round_trip(b, &request)?);
        }
        Row::A14 => {
            let request = without_target(b)?;
            b.see(request.home()?.reuse_with(with_status(CHOSEN)));
            b.see(request.home()?.format()?.status());
            b.see(round_trip(b, &request)?);
        }
        Row::A16 => {
            let request = used(b)?;
            let home = request.home()?;
            b.see(home.information());
            b.see(home.reuse_with(with_status(CHOSEN)));
            b.see(home.information());
            b.see(home.completion_type());
            b.see(home.format()?.status());
        }
        Row::A19 => b.see(round_trip(b, &used(b)?)?),
        Row::A24 => {
            let request = launched(b)?;
            request.cancel();
            b.see(request.routine_status()?);
            b.see(request.home()?.format()?.send(0));
            b.see(reused_round_trip(b, &request)?);
        }
        Row::A49 => {
            let request = launched(b)?;
            let mut worked = 0;
            for _ in 0..3 {
                request.resend_once(0);
                b.complete_below()?;
                worked += u32::from(
                    request.routine_status()?.is_success() && request.resent().is_success(),
                );
            }
            b.see(worked);
            b.see(b.lower.pending());
        }
        Row::A51 => {
            let request = created(b)?;
            b.see(request.home()?.format()?.send(SEND_AND_FORGET));
            b.see(b.lower.pending());
        }
        Row::A31 => new_irp(b, &Probe::marked_irp(b)?, created(b)?)?,
        Row::A32 => null_irp(b, &created(b)?)?,
        Row::A33 => new_irp(b, &Probe::marked_irp(b)?, without_target(b)?)?,
        Row::A34 => null_irp(b, &without_target(b)?)?,
        Row::A35 => new_irp(b, &Probe::marked_irp(b)?, Probe::owning(b)?)?,
        Row::A37 => {
            let old = Probe::marked_irp(b)?;
            new_irp(b, &Probe::marked_irp(b)?, Probe::borrowing(b, &old)?)?;
        }
        Row::A39 => delivered_keeps_its_irp(b, Probe::marked_irp(b)?.raw())?,
        Row::A40 => delivered_keeps_its_irp(b, null_mut())?,
        Row::A42 => plain_reuse(b, &Probe::owning(b)?)?,
        Row::A43 => {
            let irp = Probe::marked_irp(b)?;
            plain_reuse(b, &Probe::borrowing(b, &irp)?)?;
        }
        Row::A44 | Row::A45 => {
            let sender = Probe::owning(b)?;
            let request = sender.deliver()?;
            sender.cancel();
            b.see(request.home()?.is_cancelled());
            if row == Row::A44 {
                b.see(request.home()?.reuse()?.is_cancelled());
            }
            request.home()?.format_as_current().send(0).ok()?;
            if row == Row::A45 {
                b.see(request.routine_status()?);
            }
            b.see(b.lower.pending());
        }
        Row::B01 => cancel_is_remembered(b, &created(b)?)?,
        Row::B02 => {
            let request = used(b)?;
            request.home()?.reuse()?;
            cancel_is_remembered(b, &request)?;
        }
        Row::B03 => {
            let request = used(b)?;
            request.home()?;
            b.see(request.cancel());
            b.see(request.home()?.reuse()?.format()?.send(0));
            b.see(b.lower.pending());
        }
        Row::B05 => {
            let request = resending(b, 0)?;
            b.see(request.cancel());
            see_resend(b, &request)?;
            b.see(b.lower.pending());
        }
        Row::B07 => {
            b.stop(WdfIoTargetLeaveSentIoPending);
            let request = launched(b)?;
            b.see(request.cancel());
            b.see(request.routine_status()?);
            b.start().ok()?;
            b.see(b.lower.pending());
        }
        Row::B10 => {
            let request = created(b)?;
            request.home()?.format()?.send(TIMEOUT).ok()?;
            b.see(request.routine_status()?);
            b.see(reused_round_trip(b, &request)?);
        }
        Row::C02 => memory_goes_back(b, |borrower| borrower.reuse())?,
        Row::C04 => memory_goes_back(b, |borrower| borrower.format())?,
        Row::D01 | Row::D03 | Row::D29 => {
            let request = resending(b, 0)?;
            match row {
                Row::D01 => b.stop(WdfIoTargetCancelSentIo),
                Row::D03 => b.stop(WdfIoTargetLeaveSentIoPending),
                _ => request.stop_in_routine(),
            }
            if row != Row::D01 {
                b.complete_below()?;
            }
            see_resend(b, &request)?;
            see_parked(b)?;
        }
        Row::D28 => {
            let requests = [resending(b, 0)?, resending(b, 0)?, resending(b, 0)?];
            b.stop(WdfIoTargetCancelSentIo);
            let mut parked = 0;
            for request in &requests {
                let cancelled = request.routine_status()? == Status::CANCELLED;
                parked += u32::from(cancelled && request.resent().is_success());
            }
            b.see(parked);
            see_parked(b)?;
        }
        Row::D04 | Row::D05 => {
            let request = resending(b, 0)?;
            b.purge(if row == Row::D04 {
                WdfIoTargetPurgeIoAndWait
            } else {
                WdfIoTargetPurgeIo
            });
            see_resend(b, &request)?;
            b.see(b.start());
            b.see(b.lower.pending());
            b.see(reused_round_trip(b, &request)?);
        }
        Row::D06 => {
            let request = created(b)?;
            b.stop(WdfIoTargetCancelSentIo);
            b.see(request.home()?.format()?.send(0));
            b.stop(WdfIoTargetCancelSentIo);
            see_parked(b)?;
        }
        Row::D07 => {
            b.stop(WdfIoTargetCancelSentIo);
            let request = resending(b, 0)?;
            b.purge(WdfIoTargetPurgeIoAndWait);
            see_resend(b, &request)?;
        }
        Row::D08 | Row::D09 => {
            let request = resending(b, IGNORE_TARGET_STATE)?;
            match row {
                Row::D08 => b.stop(WdfIoTargetCancelSentIo),
                _ => b.purge(WdfIoTargetPurgeIoAndWait),
            }
            see_resend(b, &request)?;
            b.see(b.lower.pending());
        }
        Row::E04 => {
            let request = created(b)?;
            // The lower end holds one code and fails every other.
            b.see(request.home()?.format_as(IOCTL_SELFTEST)?.send(0));
            b.see(request.routine_status()?);
        }
    }
    Ok(())
}

fn created(b: B<'_>) -> Result<Probe<'_>> {
    Probe::create(b, b.target)
}

fn without_target(b: B<'_>) -> Result<Probe<'_>> {
    Probe::create(b, null_mut())
}

fn launched(b: B<'_>) -> Result<Probe<'_>> {
    let request = created(b)?;
    request.home()?.format()?.send(0).ok()?;
    Ok(request)
}

/// A request in flight whose routine will resend it.
fn resending(b: B<'_>, flags: SendFlags) -> Result<Probe<'_>> {
    launched(b).inspect(|request| request.resend_once(flags))
}

/// A request that has been down and back.
fn used(b: B<'_>) -> Result<Probe<'_>> {
    let request = created(b)?;
    round_trip(b, &request)?.ok()?;
    Ok(request)
}

/// Sends a formatted request and completes it below. Returns the status that the routine got.
fn send_and_complete(b: B<'_>, request: &Probe<'_>) -> Result<Status> {
    request.home()?.send(0).ok()?;
    b.complete_below()?;
    request.routine_status()
}

fn round_trip(b: B<'_>, request: &Probe<'_>) -> Result<Status> {
    request.home()?.format()?;
    send_and_complete(b, request)
}

fn reused_round_trip(b: B<'_>, request: &Probe<'_>) -> Result<Status> {
    request.home()?.reuse()?;
    round_trip(b, request)
}

fn see_resend(b: B<'_>, request: &Probe<'_>) -> Result<()> {
    b.see(request.routine_status()?);
    b.see(request.resent());
    Ok(())
}

fn see_parked(b: B<'_>) -> Result<()> {
    b.see(b.lower.pending());
    b.start().ok()?;
    b.see(b.lower.pending());
    Ok(())
}

fn see_irp(b: B<'_>, request: Home<'_>) -> Result<()> {
    let (status, cancel) = request.irp_state()?;
    b.see(status);
    b.see(cancel);
    Ok(())
}

fn refused(b: B<'_>, bad: &[Params]) -> Result<()> {
    let request = created(b)?;
    let home = request.home()?.format()?;
    for &params in bad {
        let status = home.reuse_with(params);
        b.see(status);
        // A reuse that went through has wiped the format, and the send would be a create.
        if status.is_success() {
            home.format()?;
        }
    }
    b.see(send_and_complete(b, &request)?);
    Ok(())
}

/// Takes the request, so that it is dropped before the IRP is.
fn new_irp(b: B<'_>, irp: &Irp, request: Probe<'_>) -> Result<()> {
    let home = request.home()?;
    b.see(home.reuse_with(with_irp(CHOSEN, irp.raw())));
    b.see(home.irp() == irp.raw());
    see_irp(b, home)
}

fn null_irp(b: B<'_>, request: &Probe<'_>) -> Result<()> {
    b.see(request.home()?.reuse_with(with_irp(CHOSEN, null_mut())));
    b.see(round_trip(b, request)?);
    Ok(())
}

fn delivered_keeps_its_irp(b: B<'_>, offered: PIRP) -> Result<()> {
    let sender = Probe::owning(b)?;
    let request = sender.deliver()?;
    let home = request.home()?;
    let own = home.irp();
    b.see(home.reuse_with(with_irp(CHOSEN, offered)));
    b.see(home.irp() == own);
    drop(request);
    b.see(sender.routine_status()?);
    Ok(())
}

fn plain_reuse(b: B<'_>, request: &Probe<'_>) -> Result<()> {
    b.see(request.home()?.reuse_with(with_status(CHOSEN)));
    see_irp(b, request.home()?)
}

fn cancel_is_remembered(b: B<'_>, request: &Probe<'_>) -> Result<()> {
    b.see(request.cancel());
    b.see(request.home()?.format()?.send(0));
    b.see(b.lower.pending());
    b.see(reused_round_trip(b, request)?);
    Ok(())
}

/// The lender is completed while the borrower still exists.
fn memory_goes_back(b: B<'_>, give_back: fn(Home<'_>) -> Result<Home<'_>>) -> Result<()> {
    let sender = Probe::owning(b)?;
    let lender = sender.deliver()?;
    let borrower = created(b)?;
    let own = borrower.use_memory(lender.output_memory()?);
    round_trip(b, &borrower)?.ok()?;
    borrower.use_memory(own);
    give_back(borrower.home()?)?;
    drop(lender);
    b.see(sender.routine_status()?);
    Ok(())
}
