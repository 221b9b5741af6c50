//! The port's control codes.

use std::mem::take;

use kmdf_sim::{Irp, Status};

use super::FirstByte;
use super::state::{Handflow, State};
use crate::serial::codes::*;

/// What became of a request that the port agreed to.
enum Answer {
    Output(Vec<u8>),
    Pending,
}

const DONE: Answer = Answer::Output(Vec::new());

fn valid(is_valid: bool) -> Result<(), Status> {
    is_valid.then_some(()).ok_or(Status::INVALID_PARAMETER)
}

fn words<const N: usize>(input: &[u8]) -> [u32; N] {
    std::array::from_fn(|index| word(input, index))
}

fn output(words: &[u32]) -> Answer {
    Answer::Output(to_bytes(words))
}

impl State {
    pub fn control(&mut self, irp: Irp) {
        match self.answer(&irp) {
            Ok(Answer::Output(bytes)) => self.end(irp, Status::SUCCESS, bytes),
            Ok(Answer::Pending) => {}
            Err(status) => self.fail(irp, status),
        }
    }

    fn answer(&mut self, irp: &Irp) -> Result<Answer, Status> {
        let (code, input) = (irp.control_code(), irp.input());
        let known = CONTROLS.iter().find(|known| known.0 == code);
        let &(_, _, input_size, output_size) = known.ok_or(Status::INVALID_PARAMETER)?;
        if input.len() < input_size || irp.length() < output_size {
            return Err(Status::BUFFER_TOO_SMALL);
        }
        Ok(match code {
            SET_TIMEOUTS => self.set_timeouts(words(&input))?,
            GET_TIMEOUTS => output(&self.timeouts),
            SET_CHARS => {
                self.chars.copy_from_slice(&input[..input_size]);
                DONE
            }
            GET_CHARS => Answer::Output(self.chars.to_vec()),
            SET_HANDFLOW => self.set_handflow(words(&input))?,
            GET_HANDFLOW => {
                let now = self.handflow;
                let limits = [now.xon_limit as u32, now.xoff_limit as u32];
                output(&[now.control, now.flow, limits[0], limits[1]])
            }
            SET_WAIT_MASK => self.set_wait_mask(word(&input, 0))?,
            GET_WAIT_MASK => output(&[self.mask]),
            WAIT_ON_MASK => {
                valid(self.mask != 0 && self.waiter.is_none())?;
                self.waiter = Some(irp.clone());
                self.signal(0);
                Answer::Pending
            }
            SET_QUEUE_SIZE => {
                if self.quirks.ignores_resize || word(&input, 0) as usize <= self.ring_size {
                    return Ok(DONE);
                }
                self.queue.push_back(irp.clone());
                Answer::Pending
            }
            PURGE => self.purge(word(&input, 0))?,
            GET_COMMSTATUS => output(&[take(&mut self.errors), 0, self.ring.len() as u32, 0, 0]),
            GET_PROPERTIES => {
                const CURRENT_RX_QUEUE: usize = 12;
                let mut properties = [0; 16];
                properties[CURRENT_RX_QUEUE] = self.ring_size as u32;
                output(&properties)
            }
            _ => unreachable!("every code of CONTROLS has an arm"),
        })
    }

    fn set_timeouts(&mut self, timeouts: [u32; 5]) -> Result<Answer, Status> {
        let is_refused = self.quirks.first_byte == FirstByte::Refused;
        valid(timeouts[..2] != [MAX, MAX] || timeouts[2] != MAX && !is_refused)?;
        self.timeouts = timeouts;
        Ok(DONE)
    }

    fn set_handflow(&mut self, [control, flow, xon, xoff]: [u32; 4]) -> Result<Answer, Status> {
        let (xon_limit, xoff_limit) = (xon as usize, xoff as usize);
        valid(control & CONTROL_INVALID == 0 && flow & FLOW_INVALID == 0)?;
        valid(control & DTR_MASK != DTR_MASK && xon_limit.max(xoff_limit) <= self.ring_size)?;
        self.handflow = Handflow {
            control,
            flow,
            xon_limit,
            xoff_limit,
        };
        Ok(DONE)
    }

    fn set_wait_mask(&mut self, mask: u32) -> Result<Answer, Status> {
        valid(mask & !EV_ALL == 0)?;
        (self.mask, self.events) = (mask, self.events & mask);
        if let Some(waiter) = self.waiter.take() {
            self.end(waiter, Status::SUCCESS, to_bytes(&[0]));
        }
        Ok(DONE)
    }

    fn purge(&mut self, mask: u32) -> Result<Answer, Status> {
        valid(mask != 0 && mask & !PURGE_ALL == 0)?;
        self.purge_refusal.take().map_or(Ok(()), Err)?;
        if mask & RXABORT != 0 {
            self.abort_reads();
        }
        if mask & RXCLEAR != 0 {
            self.ring.clear();
        }
        Ok(DONE)
    }
}
