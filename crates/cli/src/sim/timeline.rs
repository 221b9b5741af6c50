//! Condenses the simulator's events into columns, of which there are only so many however long the
//! run: when they run out, each two become one.

use std::ops::Range;
use std::time::Duration;

use kmdf_sim::{Event, EventKind};
use readahead_protocol::filter;

const MOST_COLUMNS: usize = 800;
/// Lanes times columns. A large pool gets fewer columns.
const MOST_CELLS: usize = 12_800;
const MOST_SPANS: usize = 64;

/// What runs from left to right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Axis {
    /// Simulated nanoseconds.
    Time,
    /// The filter's calls to the framework.
    Calls,
}

/// What one request, or the client, did during one column.
#[derive(Clone, Copy, Default)]
pub struct Cell {
    pub pending_for: u64,
    pub brought_data: bool,
    pub brought_nothing: bool,
    pub reused: bool,
}

#[derive(Default)]
pub struct Lane {
    pub cells: Vec<Cell>,
    /// Requests outstanding now: at most one, but for the client.
    pending: u32,
    /// `cells` accounts for everything before this position.
    counted_to: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpanKind {
    Power,
    Note,
}

/// A labelled stretch of the axis.
pub struct Span {
    pub kind: SpanKind,
    pub range: Range<u64>,
    pub text: String,
}

pub struct Timeline {
    pub axis: Axis,
    /// The latest position on the axis.
    pub end: u64,
    pub column_width: u64,
    pub client: Lane,
    pub requests: Vec<Lane>,
    /// The most bytes that the filter held for the client during each column.
    pub fill: Vec<u64>,
    /// The bytes that the device had lost by the end of each column, since it was opened.
    pub lost: Vec<u64>,
    pub spans: Vec<Span>,
    /// Where the device's last handle was closed.
    pub closes: Vec<u64>,
    pub reuses: u64,
    /// While set, the client's requests are made only for the picture, and are left out of it.
    is_sampling: bool,
    /// The present device's pool requests, by lane.
    serials: Vec<u64>,
    held: u64,
    lost_so_far: u64,
    /// Where the device last left its working state, and for what.
    outage: Option<(u64, &'static str)>,
}

impl Timeline {
    pub fn new(axis: Axis) -> Self {
        Self {
            axis,
            end: 0,
            column_width: 1,
            client: Lane::default(),
            requests: Vec::new(),
            fill: vec![0],
            lost: vec![0],
            spans: Vec::new(),
            closes: Vec::new(),
            reuses: 0,
            is_sampling: false,
            serials: Vec::new(),
            held: 0,
            lost_so_far: 0,
            outage: None,
        }
    }

    pub fn observe(&mut self, event: &Event) {
        let of_filter = event.driver == filter::SERVICE;
        self.advance(match self.axis {
            Axis::Time => event.time.as_nanos() as u64,
            Axis::Calls => self.end + u64::from(of_filter && event.kind == EventKind::Call),
        });
        let (now, width) = (self.end, self.column_width);
        let length = event.length.unwrap_or(0) as u64;
        match (event.kind, event.name) {
            (EventKind::Pnp, name) => self.observe_pnp(name),
            (EventKind::Submit | EventKind::Complete, "DeviceControl") if self.is_sampling => {}
            (EventKind::Submit, "Read" | "DeviceControl") => {
                self.client.cell_at(now, width);
                self.client.pending += 1;
            }
            (EventKind::Complete, name @ ("Read" | "DeviceControl")) => {
                self.client.complete(now, width, length);
                if name == "Read" {
                    // A read that passes through takes nothing, but then nothing is held.
                    self.held = self.held.saturating_sub(length);
                }
            }
            (EventKind::Callback, "EvtDriverDeviceAdd") if of_filter => self.serials.clear(),
            _ if of_filter => self.observe_request(event, length),
            _ => {}
        }
    }

    fn observe_request(&mut self, event: &Event, length: u64) {
        let Some(request) = event.request.filter(|request| request.created) else {
            return;
        };
        let known = self.serials.iter().position(|&seen| seen == request.serial);
        let index = known.unwrap_or(self.serials.len());
        if known.is_none() {
            // The filter also creates requests for control codes, which bring no data.
            if event.name != "WdfIoTargetFormatRequestForRead" {
                return;
            }
            self.serials.push(request.serial);
            let lanes = self.requests.len().max(self.serials.len());
            self.requests.resize_with(lanes, Lane::default);
        }
        let (lane, now, width) = (&mut self.requests[index], self.end, self.column_width);
        match (event.kind, event.name) {
            (EventKind::Call, "WdfRequestSend") => {
                lane.cell_at(now, width);
                lane.pending = 1;
            }
            (EventKind::Call, "WdfRequestReuse") => {
                lane.cell_at(now, width).reused = true;
                // A send that was refused has no completion.
                lane.pending = 0;
                self.reuses += 1;
            }
            (EventKind::Callback, "CompletionRoutine") => {
                lane.complete(now, width, length);
                self.held += length;
                if let Some(most) = self.fill.last_mut() {
                    *most = self.held.max(*most);
                }
            }
            _ => {}
        }
    }

    fn observe_pnp(&mut self, name: &str) {
        match name {
            "PowerDown" => self.outage = Some((self.end, "asleep (D3)")),
            "Stop" => self.outage = Some((self.end, "stopped (rebalance)")),
            "SurpriseRemoval" => self.outage = Some((self.end, "unplugged")),
            "PowerUp" | "Start" | "Remove" => self.end_outage(),
            _ => {}
        }
    }

    fn end_outage(&mut self) {
        if let Some((since, text)) = self.outage.take() {
            self.add_span(SpanKind::Power, since..self.end, text);
        }
    }

    /// The filter has dropped what it held, since the handle has been closed.
    pub fn stream_ended(&mut self) {
        (self.held, self.lost_so_far) = (0, 0);
        if self.end != 0 && self.closes.len() < MOST_SPANS {
            self.closes.push(self.end);
        }
    }

    /// The client is about to ask the device what it has lost.
    pub fn begin_sample(&mut self) {
        self.is_sampling = true;
    }

    /// The device has lost this many bytes since it was opened.
    pub fn end_sample(&mut self, bytes: u64) {
        (self.is_sampling, self.lost_so_far) = (false, bytes);
        if let Some(most) = self.lost.last_mut() {
            *most = bytes.max(*most);
        }
    }

    pub fn annotate(&mut self, during: Range<Duration>, text: &str) {
        if self.axis == Axis::Time {
            let range = during.start.as_nanos() as u64..during.end.as_nanos() as u64;
            self.add_span(SpanKind::Note, range, text);
        }
    }

    fn add_span(&mut self, kind: SpanKind, range: Range<u64>, text: &str) {
        if self.spans.len() < MOST_SPANS {
            let text = text.to_owned();
            self.spans.push(Span { kind, range, text });
        }
    }

    /// Brings every lane up to the end of the run.
    pub fn finish(mut self) -> Self {
        self.end_outage();
        let (end, width) = (self.end, self.column_width);
        for lane in self.requests.iter_mut().chain([&mut self.client]) {
            lane.cell_at(end, width);
        }
        self
    }

    fn advance(&mut self, to: u64) {
        self.end = self.end.max(to);
        let most = MOST_COLUMNS.min(MOST_CELLS / self.requests.len().max(1)) as u64;
        while self.end / self.column_width >= most {
            self.column_width *= 2;
            halve(&mut self.fill, u64::max);
            halve(&mut self.lost, u64::max);
            for lane in self.requests.iter_mut().chain([&mut self.client]) {
                halve(&mut lane.cells, Cell::merge);
            }
        }
        let columns = (self.end / self.column_width) as usize + 1;
        self.fill.resize(columns, self.held);
        self.lost.resize(columns, self.lost_so_far);
    }
}

fn halve<T: Copy>(columns: &mut Vec<T>, merge: fn(T, T) -> T) {
    let pairs = columns.chunks(2);
    *columns = (pairs.filter_map(|pair| pair.iter().copied().reduce(merge))).collect();
}

impl Cell {
    fn merge(self, next: Self) -> Self {
        Self {
            pending_for: self.pending_for + next.pending_for,
            brought_data: self.brought_data | next.brought_data,
            brought_nothing: self.brought_nothing | next.brought_nothing,
            reused: self.reused | next.reused,
        }
    }
}

impl Lane {
    /// Accounts for everything before `now`, and gives the cell that `now` falls in.
    fn cell_at(&mut self, now: u64, width: u64) -> &mut Cell {
        let column = (now / width) as usize;
        self.cells.resize(column + 1, Cell::default());
        while self.pending > 0 && self.counted_to < now {
            let column = self.counted_to / width;
            let until = now.min((column + 1) * width);
            self.cells[column as usize].pending_for += until - self.counted_to;
            self.counted_to = until;
        }
        self.counted_to = now;
        &mut self.cells[column]
    }

    fn complete(&mut self, now: u64, width: u64, length: u64) {
        let cell = self.cell_at(now, width);
        cell.brought_data |= length > 0;
        cell.brought_nothing |= length == 0;
        self.pending = self.pending.saturating_sub(1);
    }
}
