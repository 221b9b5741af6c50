//! The modem lines and flow control. As on a loopback plug, RTS is wired to CTS, and DTR to DSR
//! and DCD.

use kmdf::Result;

use super::port::{Port, event};
use super::settings::{Drive, Flow, HandFlow, Handshake, require};

/// The bits of `HoldReasons`.
pub mod hold {
    pub const CTS: u32 = 0x01;
    pub const DSR: u32 = 0x02;
    pub const DCD: u32 = 0x04;
    pub const XON: u32 = 0x08;
    pub const XOFF_SENT: u32 = 0x10;
    pub const BREAK: u32 = 0x20;
    pub const RECEIVER_DSR: u32 = 0x40;
}

#[derive(Clone, Copy, Default)]
pub struct Lines {
    pub dtr: bool,
    pub rts: bool,
    pub in_break: bool,
    /// The transmitter waits for an XON.
    pub awaits_xon: bool,
    /// The ring has passed its XOFF limit, and has not yet drained to its XON limit.
    is_crowded: bool,
    /// The last that the sender was told is XOFF.
    xoff_sent: bool,
}

impl Port {
    /// The modem status register.
    pub fn modem_status(&self) -> u32 {
        const CTS: u32 = 0x10;
        const DSR_AND_DCD: u32 = 0x20 | 0x80;
        (u32::from(self.lines.rts) * CTS) | (u32::from(self.lines.dtr) * DSR_AND_DCD)
    }

    /// The modem control register's DTR and RTS.
    pub fn modem_control(&self) -> u32 {
        u32::from(self.lines.dtr) | u32::from(self.lines.rts) << 1
    }

    pub fn drive_lines(&mut self, dtr: bool, rts: bool) {
        let by_dtr = u32::from(dtr != self.lines.dtr) * (event::DSR | event::RLSD);
        let by_rts = u32::from(rts != self.lines.rts) * event::CTS;
        (self.lines.dtr, self.lines.rts) = (dtr, rts);
        self.events.signal(by_dtr | by_rts);
    }

    pub fn set_dtr(&mut self, high: bool) -> Result<()> {
        require(self.handflow.dtr() != Drive::Handshake)?;
        self.drive_lines(high, self.lines.rts);
        Ok(())
    }

    pub fn set_rts(&mut self, high: bool) -> Result<()> {
        require(matches!(self.handflow.rts(), Drive::Low | Drive::High))?;
        self.drive_lines(self.lines.dtr, high);
        Ok(())
    }

    /// A line keeps the level that the program gave it, unless its mode changes.
    pub fn set_handflow(&mut self, new: HandFlow) {
        let old = core::mem::replace(&mut self.handflow, new);
        let level =
            |was: Drive, is: Drive, high: bool| if was == is { high } else { is == Drive::High };
        let dtr = level(old.dtr(), new.dtr(), self.lines.dtr);
        let rts = level(old.rts(), new.rts(), self.lines.rts);
        if old.has(Flow::AutoTransmit) && !new.has(Flow::AutoTransmit) {
            self.lines.awaits_xon = false;
        }
        self.regulate_from(dtr, rts);
    }

    /// Moves the lines that the port drives itself, after a change in the ring or the transmitter.
    pub fn regulate(&mut self) {
        self.regulate_from(self.lines.dtr, self.lines.rts);
    }

    fn regulate_from(&mut self, dtr: bool, rts: bool) {
        let (held, size) = (self.receiver.in_ring(), self.receiver.ring_size());
        if held != 0 && held + self.handflow.xoff_limit >= size {
            self.lines.is_crowded = true;
        } else if held <= self.handflow.xon_limit {
            self.lines.is_crowded = false;
        }
        let level = |drive: Drive, high: bool| match drive {
            Drive::Low | Drive::High => high,
            Drive::Handshake => !self.lines.is_crowded,
            Drive::Toggle => self.is_writing || self.lines.in_break,
        };
        self.drive_lines(
            level(self.handflow.dtr(), dtr),
            level(self.handflow.rts(), rts),
        );
    }

    pub const fn owes_flow_character(&self) -> bool {
        self.lines.xoff_sent != (self.lines.is_crowded && self.handflow.has(Flow::AutoReceive))
    }

    /// The XON or XOFF that the sender is owed, which then counts as sent.
    pub fn take_flow_character(&mut self) -> Option<u8> {
        if !self.owes_flow_character() {
            return None;
        }
        let must_stop = !self.lines.xoff_sent;
        self.lines.xoff_sent = must_stop;
        self.lines.awaits_xon = must_stop && !self.handflow.continues_after_xoff();
        Some(if must_stop {
            self.chars.xoff
        } else {
            self.chars.xon
        })
    }

    /// Whether flow control has told the far end to wait.
    pub fn holds_sender(&self) -> bool {
        let by_line = [self.handflow.dtr(), self.handflow.rts()].contains(&Drive::Handshake);
        self.lines.is_crowded && (by_line || self.handflow.has(Flow::AutoReceive))
    }

    /// The reasons for which the transmitter waits.
    pub fn transmitter_holds(&self) -> u32 {
        let Lines { dtr, rts, .. } = self.lines;
        let reasons = [
            (hold::CTS, !rts && self.handflow.heeds(Handshake::Cts)),
            (hold::DSR, !dtr && self.handflow.heeds(Handshake::Dsr)),
            (hold::DCD, !dtr && self.handflow.heeds(Handshake::Dcd)),
            (hold::XON, self.lines.awaits_xon),
            (hold::BREAK, self.lines.in_break),
        ];
        (reasons.iter()).fold(0, |all, &(bit, holds)| all | (u32::from(holds) * bit))
    }

    /// Whether received bytes are ignored, because DSR is low.
    pub const fn is_deaf(&self) -> bool {
        !self.lines.dtr && self.handflow.heeds(Handshake::DsrSensitivity)
    }

    pub fn hold_reasons(&self) -> u32 {
        self.transmitter_holds()
            | (u32::from(self.lines.xoff_sent) * hold::XOFF_SENT)
            | (u32::from(self.is_deaf()) * hold::RECEIVER_DSR)
    }
}
