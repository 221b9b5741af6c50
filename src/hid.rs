//! The `hid` profile: whole reports, a flush, and clients that want only fresh reports.
//! IRQL <= `DISPATCH_LEVEL`.

use kmdf::request::Reply;
use kmdf::{File, FileId, Status};
use readahead_protocol::filter::Profile;
use readahead_protocol::status::Bypass;

use crate::buffer::Buffer;
use crate::device::Filter;

/// Empties a handle's queue of reports. It has no buffers.
pub const IOCTL_HID_FLUSH_QUEUE: u32 = 0x000B_0197;
/// Sets how many reports that queue holds. Its input is a 32-bit count.
pub const IOCTL_SET_NUM_DEVICE_INPUT_BUFFERS: u32 = 0x000B_01A4;

const DEFAULT_INPUT_BUFFERS: u32 = 32;

/// The tag of a file that has fewer input buffers than the default.
const WANTS_FRESH_REPORTS: usize = 1;

pub fn wants_fresh_reports(file: &File<'_>) -> bool {
    file.tag() == WANTS_FRESH_REPORTS
}

/// Whether a read of `length` bytes is too short for a report, and so the collection's to refuse.
pub fn has_no_room(filter: &Filter<'_>, file: FileId, length: usize) -> bool {
    let is_short = length < filter.settings.read_size as usize;
    if is_short && !filter.stream.is_open_for(file.get()) {
        filter.gauges.note_bypass(Some(Bypass::ReportSize));
    }
    is_short
}

/// The collection has agreed to give `file` this many input buffers.
pub fn input_buffers_set<'d>(filter: &Filter<'d>, file: &File<'d>, count: u32) {
    if count >= DEFAULT_INPUT_BUFFERS {
        return file.set_tag(0);
    }
    file.set_tag(WANTS_FRESH_REPORTS);
    filter.gauges.note_bypass(Some(Bypass::FreshReports));
    stop_reading_for(filter, file);
}

/// Says whether `status` means that the pool's reads are too short for this collection. The client's
/// own are not, so from then on they pass through.
pub fn give_up_if_refused<'d>(
    filter: &Filter<'d>,
    owner: Option<&File<'d>>,
    status: Status,
) -> bool {
    let is_refused = filter.profile == Profile::Hid
        && matches!(
            status,
            Status::INVALID_BUFFER_SIZE | Status::BUFFER_TOO_SMALL
        );
    if is_refused && let Some(file) = owner {
        filter.gauges.switch_off(Bypass::ReportSize);
        stop_reading_for(filter, file);
    }
    is_refused
}

fn stop_reading_for<'d>(filter: &Filter<'d>, file: &File<'d>) {
    if filter.stream.close(filter, Some(file)) {
        filter.release_reads(file);
    }
}

pub fn append_whole_reports(reply: &mut Reply<'_>, buffer: &mut Buffer<Status>) {
    while let Some(length) = buffer.message_length()
        && length <= reply.room()
    {
        _ = buffer.pop(length, |bytes| _ = reply.append(bytes));
    }
}
