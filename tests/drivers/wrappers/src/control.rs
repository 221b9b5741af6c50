//! The commands that reach a queue.

use kmdf::queue::{Control, Handler};
use kmdf::request::{ControlCode, Incoming, Operation, Reply};
use kmdf::{File, Micros, Millis, Passive, ReplySlot, Result, Status};
use wdk::println;

use crate::commands::{Command, DEPTH, READ_LENGTH};
use crate::{READ, State, Wrappers};

/// What a command fails with when what it acts on is not there.
const ABSENT: Status = Status::INVALID_DEVICE_STATE;

impl<'d> Handler<'d, State<'d>, Control> for Wrappers {
    fn handle(state: &State<'d>, request: Incoming<'d, Control>, code: ControlCode) {
        let command = Command::from_code(code.0);
        if command == Some(Command::Requeue) {
            return request.requeue();
        }
        let mut argument = [0; 4];
        let result = request.read_input(0, &mut argument).and_then(|()| {
            let command = command.ok_or(Status::NOT_SUPPORTED)?;
            state.obey(command, u32::from_le_bytes(argument), &request)
        });
        request.complete(result.err().unwrap_or(Status::SUCCESS));
    }
}

impl<'d> State<'d> {
    fn obey(&self, command: Command, argument: u32, request: &Incoming<'d, Control>) -> Result<()> {
        match command {
            Command::LookUpPinned => {
                let pinned = self.pinned.with(Option::take).ok_or(ABSENT)?;
                println!("file {:?}", pinned.file().as_ref().map(File::id));
            }
            Command::ShowFile => println!("file {:?}", request.file().as_ref().map(File::id)),
            Command::KeepFile => {
                let file = request.file().ok_or(ABSENT)?;
                file.set_tag(argument as usize);
                self.kept.with(|kept| *kept = Some(file));
            }
            Command::UseKeptFile => {
                let file = self.kept.with(Option::take).ok_or(ABSENT)?;
                println!("tag {} cleaned up {}", file.tag(), file.is_cleaned_up());
                self.read_and_wait(None, Some(&file))?;
            }
            Command::Feed => self.with_slot(|slot| self.feed(slot, argument as u8))?,
            Command::ParkAnother => {
                self.with_slot(|slot| self.next_reply().map(|r| slot.park(r)))?
            }
            Command::Count => {
                let is_parked = self.with_slot(|slot| Ok(slot.is_parked()))?;
                println!("{} waiting, parked {is_parked}", self.reads.len());
            }
            Command::PopAndPush => self.reads.push(self.reads.pop().ok_or(ABSENT)?),
            Command::Resend => self.send_write(self.busy_writes.pop().ok_or(ABSENT)?),
            Command::PassDown => self.busy_writes.pop().ok_or(ABSENT)?.pass_down(self.device),
            Command::StartTimer if argument == u32::MAX => {
                self.timer.start_micros(Micros(u64::MAX))
            }
            Command::StartTimer => self.timer.start_micros(Micros(argument.into())),
            Command::StopTimer => self.timer.stop(),
            Command::NestWith => self.kept.with(|_| self.kept.with(|_| ())),
            Command::NestTryWith => self.kept.with(|_| self.kept.try_with(|_| ()))?,
            Command::SendAndWait => {
                self.read_and_wait((argument != 0).then_some(Millis(argument)), None)?;
            }
            Command::DropRequests => self.drop_requests()?,
            Command::FormatTooLong => {
                let length = READ_LENGTH + 1;
                let (target, too_long) = (self.device.io_target(), Operation::Read { length });
                drop(self.take_request()?.format(target, too_long, None)?);
            }
            _ => return Err(Status::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn with_slot<R>(&self, act: impl FnOnce(&mut ReplySlot<'d>) -> Result<R>) -> Result<R> {
        let mut slot = self.slot.with(Option::take).ok_or(Status::DEVICE_BUSY)?;
        let result = act(&mut slot);
        self.slot.with(|place| *place = Some(slot));
        result
    }

    fn next_reply(&self) -> Result<Reply<'d>> {
        self.reads.pop().and_then(|read| read.reply()).ok_or(ABSENT)
    }

    fn feed(&self, slot: &mut ReplySlot<'d>, byte: u8) -> Result<()> {
        let mut reply = slot.take().map_or_else(|| self.next_reply(), Ok)?;
        reply.append(&[byte]);
        match reply.room() {
            0 => reply.complete(Status::SUCCESS),
            _ => {
                if let Err((refused, _)) = slot.try_park(reply) {
                    refused.complete(Status::BUFFER_OVERFLOW);
                }
            }
        }
        Ok(())
    }

    fn read_and_wait(&self, timeout: Option<Millis>, file: Option<&File<'d>>) -> Result<()> {
        // SAFETY: the tests send these commands from a thread that is at `PASSIVE_LEVEL`.
        let passive = unsafe { Passive::new_unchecked() };
        let read = (self.take_request()?).format(self.device.io_target(), READ, file)?;
        let read = read.send_and_wait(timeout, passive);
        println!("read {:?}", read.output());
        read.status().ok()
    }

    fn drop_requests(&self) -> Result<()> {
        let target = self.device.io_target();
        let done = self.home.take().ok_or(ABSENT)?;
        let idle = self.take_request()?;
        let formatted = self.take_request()?.format(target, READ, None)?;
        let armed = self.take_request()?.format(target, READ, None)?;
        let armed = armed.set_completion_routine::<Wrappers, _>(self.device);
        println!("{DEPTH} out, more {}", self.home.take().is_some());
        self.kept.with(|_| drop((done, idle, formatted, armed)));
        Ok(())
    }
}
