//! The rows of `docs/conformance.md` that the test device runs on a live kernel, and what each is
//! expected to observe.

use crate::control::{Header, Malformed, control_code, control_structure};

/// Has the test device run one row. The input is a [`Query`], and the output is [`Observed`].
pub const IOCTL_SELFTEST: u32 = control_code(0x901);

/// The internal control code with which the test device sends itself a request to hold.
pub const IOCTL_INTERNAL_HOLD: u32 = control_code(0x9F0);

/// The status that rows pass to `WdfRequestReuse`. Its customer bit keeps it apart from Windows'.
pub const CHOSEN: u32 = 0xE000_1234;

/// The status that a row gives an IRP of its own. The IRP's Cancel flag is set too.
pub const MARK: u32 = 0xE000_5678;

/// The bytes that a request is said to have brought when it succeeds.
pub const INFORMATION: u32 = 8;

control_structure! {
    /// Which row to run.
    pub struct Query version 1 {
        /// The row's [`Row::code`].
        row,
    }
}

/// What a row observed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// 0, or the `NTSTATUS` for which the row could not go on.
    pub stopped: u32,
    count: u32,
    values: [u32; Self::MAX_VALUES],
}

impl Observed {
    const MAX_VALUES: usize = 8;
    /// The size in bytes: the header, then each field as little-endian 32-bit words.
    pub const SIZE: usize = Header::SIZE + size_of::<Self>();
    const HEADER: Header = Header {
        size: Self::SIZE as u32,
        version: 1,
    };

    /// The values so far, in the order of [`Row::checks`].
    pub fn values(&self) -> &[u32] {
        (self.values.get(..self.count as usize)).unwrap_or(&self.values)
    }

    /// Appends a value. There is room for as many as any row has checks.
    pub fn push(&mut self, value: u32) {
        if let Some(place) = self.values.get_mut(self.count as usize) {
            *place = value;
            self.count += 1;
        }
    }

    /// The structure as it travels.
    pub fn to_bytes(&self) -> [u8; Self::SIZE] {
        let Header { size, version } = Self::HEADER;
        let words = [size, version, self.stopped, self.count].into_iter();
        let mut bytes = [0; Self::SIZE];
        for (place, word) in (bytes.as_chunks_mut().0.iter_mut()).zip(words.chain(self.values)) {
            *place = word.to_le_bytes();
        }
        bytes
    }

    /// Reads the structure from the start of `bytes`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Malformed> {
        Self::HEADER.check(bytes)?;
        let mut words = bytes.as_chunks().0.iter().skip(2);
        let mut next =
            || (words.next().copied().map(u32::from_le_bytes)).ok_or(Malformed::TooShort);
        let mut observed = Self {
            stopped: next()?,
            count: next()?,
            ..Self::default()
        };
        for value in &mut observed.values {
            *value = next()?;
        }
        Ok(observed)
    }
}

/// How to read a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An `NTSTATUS`.
    Status,
    /// `WdfRequestSend`: 0 for TRUE, or the status that goes with its FALSE.
    Send,
    /// 0 or 1.
    Flag,
    /// A number.
    Count,
}

/// One thing that a row looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    /// What it is.
    pub what: &'static str,
    /// How to read it.
    pub kind: Kind,
    /// What Microsoft's published source gives.
    pub expected: u32,
}

const fn check(what: &'static str, kind: Kind, expected: u32) -> Check {
    Check {
        what,
        kind,
        expected,
    }
}

const fn status(what: &'static str, expected: u32) -> Check {
    check(what, Kind::Status, expected)
}

const fn send(what: &'static str, expected: u32) -> Check {
    check(what, Kind::Send, expected)
}

const fn flag(what: &'static str, expected: bool) -> Check {
    check(what, Kind::Flag, expected as u32)
}

const fn count(what: &'static str, expected: u32) -> Check {
    check(what, Kind::Count, expected)
}

const fn routine(expected: u32) -> Check {
    status("the routine's status", expected)
}

const fn below(expected: u32) -> Check {
    count("pending below", expected)
}

const SUCCESS: u32 = 0;
const INVALID_PARAMETER: u32 = 0xC000_000D;
const INVALID_DEVICE_REQUEST: u32 = 0xC000_0010;
const IO_TIMEOUT: u32 = 0xC000_00B5;
const CANCELLED: u32 = 0xC000_0120;
const INVALID_DEVICE_STATE: u32 = 0xC000_0184;
const REMOVED_NOT_SENT: u32 = 0xC020_0206;
const REQUEST_INVALID_STATE: u32 = 0xC020_0208;

const REUSED: Check = status("Reuse", SUCCESS);
const WORKS: Check = status("the next send ends with", SUCCESS);
const RESENT: Check = send("the routine's Send", SUCCESS);
const RESEND_REFUSED: Check = send("the routine's Send", INVALID_DEVICE_STATE);
const GOES_ON_START: Check = count("pending below after Start", 1);
const LENDER_DONE: Check = status("the lender's sender gets", SUCCESS);

const IRP_UNTOUCHED: [Check; 2] = [
    status("the IRP's status", MARK),
    flag("its Cancel flag", true),
];
const NEW_IRP: &[Check] = &[
    REUSED,
    flag("has the new IRP", true),
    IRP_UNTOUCHED[0],
    IRP_UNTOUCHED[1],
];
const NULL_IRP: &[Check] = &[REUSED, WORKS];
const KEEPS_ITS_IRP: &[Check] = &[
    status("Reuse", REQUEST_INVALID_STATE),
    flag("keeps its IRP", true),
    status("its sender gets", SUCCESS),
];
const REMEMBERED: &[Check] = &[
    flag("Cancel", false),
    send("Send", CANCELLED),
    below(0),
    status("after Reuse, a send ends with", SUCCESS),
];
const PURGED: &[Check] = &[
    routine(CANCELLED),
    RESEND_REFUSED,
    status("Start", SUCCESS),
    below(0),
    WORKS,
];
const STILL_IN_FLIGHT: &[Check] = &[routine(CANCELLED), RESENT, below(1)];

macro_rules! rows {
    ($($row:ident $id:literal $scenario:literal => $checks:expr;)*) => {
        /// A row that is safe on a live kernel, with or without verifiers.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Row { $(#[doc = $scenario] $row,)* }

        impl Row {
            /// Every row, in the order in which they are run.
            pub const ALL: &[Self] = &[$(Self::$row),*];

            /// The row's id, such as `a44`.
            pub const fn id(self) -> &'static str {
                match self { $(Self::$row => $id,)* }
            }

            /// What the row does.
            pub const fn scenario(self) -> &'static str {
                match self { $(Self::$row => $scenario,)* }
            }

            /// What the row looks at, in the order of [`Observed::values`].
            pub const fn checks(self) -> &'static [Check] {
                match self { $(Self::$row => const { $checks },)* }
            }
        }
    };
}

rows! {
    A01 "a01" "Reuse with a wrong Size" => &[
        status("Size 0", INVALID_PARAMETER), status("Size 23", INVALID_PARAMETER),
        status("Size 32", INVALID_PARAMETER), WORKS];
    A02 "a02" "Reuse with unknown Flags" => &[
        status("Flags 4", INVALID_PARAMETER), status("Flags 0x80000000", INVALID_PARAMETER), WORKS];
    A05 "a05" "Reuse of a delivered request with the private flag 2" => &[REUSED];
    A52 "a52" "Reuse with a NewIrp but not its flag" => &[REUSED, flag("has the new IRP", false)];
    A13 "a13" "Reuse of a fresh request" => &[
        status("GetStatus before", SUCCESS), REUSED, status("GetStatus after", CHOSEN), WORKS];
    A14 "a14" "Reuse of a fresh request that has no target" => &[
        REUSED, status("GetStatus after the format", SUCCESS), WORKS];
    A16 "a16" "What Reuse resets" => &[
        count("Information before", INFORMATION), REUSED, count("Information after", 0),
        count("the completion params' type", 0xFF), status("GetStatus after the format", CHOSEN)];
    A19 "a19" "Resend with no Reuse" => &[WORKS];
    A24 "a24" "Resend with no Reuse, after a cancel" => &[
        routine(CANCELLED), send("Send", CANCELLED), status("after Reuse, a send ends with", SUCCESS)];
    A49 "a49" "Resends from the routine at DISPATCH_LEVEL" => &[count("rounds that worked", 3), below(1)];
    A51 "a51" "Send and forget a created request" => &[send("Send", INVALID_DEVICE_STATE), below(0)];
    A31 "a31" "A new IRP for a created request" => NEW_IRP;
    A32 "a32" "A null IRP for a created request" => NULL_IRP;
    A33 "a33" "A new IRP for a request that has no target" => NEW_IRP;
    A34 "a34" "A null IRP for a request that has no target" => NULL_IRP;
    A35 "a35" "A new IRP for a request that frees its IRP" => NEW_IRP;
    A37 "a37" "A new IRP for a request that borrows its IRP" => NEW_IRP;
    A39 "a39" "A new IRP for a delivered request" => KEEPS_ITS_IRP;
    A40 "a40" "A null IRP for a delivered request" => KEEPS_ITS_IRP;
    A42 "a42" "Reuse of a request that frees its IRP" => &[
        REUSED, status("the IRP's status", CHOSEN), flag("its Cancel flag", false)];
    A43 "a43" "Reuse of a request that borrows its IRP" => &[REUSED, IRP_UNTOUCHED[0], IRP_UNTOUCHED[1]];
    A44 "a44" "Reuse and forward a request that its sender has cancelled" => &[
        flag("IsCanceled before", true), flag("IsCanceled after", false), below(1)];
    A45 "a45" "Forward it with no Reuse" => &[flag("IsCanceled", true), routine(CANCELLED), below(0)];
    B01 "b01" "Cancel before the first send" => REMEMBERED;
    B02 "b02" "Cancel between Reuse and Send" => REMEMBERED;
    B03 "b03" "Cancel between completion and Reuse" => &[
        flag("Cancel", false), send("Send", SUCCESS), below(1)];
    B05 "b05" "Cancel in flight; the routine resends" => &[
        flag("Cancel", true), routine(CANCELLED), RESENT, below(1)];
    B07 "b07" "Cancel a parked request" => &[
        flag("Cancel", true), routine(CANCELLED), count("pending below after Start", 0)];
    B10 "b10" "A send times out" => &[routine(IO_TIMEOUT), WORKS];
    C02 "c02" "Reuse gives borrowed memory back" => &[LENDER_DONE];
    C04 "c04" "Another format gives borrowed memory back" => &[LENDER_DONE];
    D01 "d01" "Stop, cancelling; the routine resends" => &[
        routine(CANCELLED), RESENT, below(0), GOES_ON_START];
    D03 "d03" "Stop, leaving I/O pending; the routine resends later" => &[
        routine(SUCCESS), RESENT, below(0), GOES_ON_START];
    D28 "d28" "Stop with three in flight" => &[
        count("cancelled and parked", 3), below(0), count("pending below after Start", 3)];
    D04 "d04" "Purge and wait; the routine resends" => PURGED;
    D05 "d05" "Purge without waiting; the routine resends" => PURGED;
    D06 "d06" "Send to a stopped target, and stop it again" => &[
        send("Send", SUCCESS), below(0), GOES_ON_START];
    D07 "d07" "Purge a parked request; the routine resends" => &[routine(REMOVED_NOT_SENT), RESEND_REFUSED];
    D08 "d08" "Stop; the routine resends, ignoring the target's state" => STILL_IN_FLIGHT;
    D09 "d09" "Purge; the routine resends, ignoring the target's state" => STILL_IN_FLIGHT;
    D29 "d29" "The routine stops the target, then resends" => &[
        routine(SUCCESS), RESENT, below(0), GOES_ON_START];
    E04 "e04" "The lower driver fails a request at once" => &[
        send("Send", SUCCESS), routine(INVALID_DEVICE_REQUEST)];
}

impl Row {
    /// The id's characters as a number, which names the same row in every build.
    pub fn code(self) -> u64 {
        (self.id().bytes()).fold(0, |code, byte| code << 8 | u64::from(byte))
    }

    /// The row with this [`Row::code`].
    pub fn from_code(code: u64) -> Option<Self> {
        Self::ALL.iter().copied().find(|row| row.code() == code)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_travels_whole() {
        for &row in Row::ALL {
            assert_eq!(Row::from_code(row.code()), Some(row));
            let expected = || row.checks().iter().map(|check| check.expected);
            let mut observed = Observed::default();
            expected().for_each(|value| observed.push(value));
            let read = Observed::from_bytes(&observed.to_bytes()).unwrap();
            assert!(read.values().iter().copied().eq(expected()), "{row:?}");
        }
    }

    #[test]
    fn a_short_or_overfull_answer_does_no_harm() {
        let mut bytes = Observed::default().to_bytes();
        for length in 0..bytes.len() {
            assert_eq!(
                Observed::from_bytes(&bytes[..length]),
                Err(Malformed::TooShort)
            );
        }
        bytes[12..16].fill(0xFF);
        let values = Observed::from_bytes(&bytes).unwrap().values().len();
        assert_eq!(values, Observed::MAX_VALUES);
    }
}
