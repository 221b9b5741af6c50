//! What arrives on the port's line.

use super::Order;
use super::state::{Current, State};
use crate::serial::codes::*;

impl State {
    fn is_listening(&self) -> bool {
        self.is_open && !self.is_gone && self.parked.is_none()
    }

    /// One interrupt. Bytes go straight into the current read, and only the rest to the ring.
    pub fn receive(&mut self, bytes: &[u8]) {
        if !self.is_listening() {
            return;
        }
        let count = |state: &Self| state.current.as_ref().map(|read| read.bytes.len());
        let (count_before, lost_before, first_act) = (count(self), self.log.lost, self.acts.len());
        self.unsent.extend(bytes);
        while !self.is_rts_low
            && let Some(byte) = self.unsent.pop_front()
        {
            let is_flag = byte == self.chars[EVENT_CHAR];
            self.events |= self.mask & (EV_RXCHAR | if is_flag { EV_RXFLAG } else { 0 });
            if !self.quirks.signals_once {
                self.signal(0);
            }
            self.put(byte);
        }
        self.signal(0);
        if count(self) != count_before {
            self.after_filling(first_act);
        }
        if self.log.lost != lost_before {
            self.error(ERROR_QUEUEOVERRUN);
        }
    }

    fn put(&mut self, byte: u8) {
        if let Some(read) = self.current.as_mut().filter(|read| read.has_room()) {
            read.bytes.push(byte);
        } else if self.ring.len() < self.ring_size {
            self.ring.push_back(byte);
            self.is_rts_low = self.handflow.flow & RTS_MASK == RTS_HANDSHAKE
                && self.ring.len() + self.handflow.xoff_limit >= self.ring_size;
        } else {
            self.log.lost += 1;
        }
    }

    fn after_filling(&mut self, first_act: usize) {
        if self.current.as_ref().is_some_and(Current::has_room) {
            return self.time_interval();
        }
        let at = match self.quirks.order {
            Order::EventFirst => self.acts.len(),
            Order::ReadFirst => first_act,
            Order::ReadLate(lag) => {
                return self.later(lag, |state| {
                    let end = state.take_full();
                    state.acts.extend(end);
                });
            }
        };
        if let Some(end) = self.take_full() {
            self.acts.insert(at, end);
        }
    }

    pub fn line_error(&mut self) {
        if self.is_listening() {
            self.error(ERROR_FRAMING);
            self.signal(EV_ERR);
        }
    }

    pub fn toggle_cts(&mut self) {
        if self.is_listening() {
            self.signal(EV_CTS);
        }
    }

    fn error(&mut self, error: u32) {
        self.errors |= error;
        if self.handflow.control & ERROR_ABORT != 0 {
            self.abort_reads();
        }
    }
}
