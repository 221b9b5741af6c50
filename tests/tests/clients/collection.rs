//! A HID collection that follows the class driver's documentation.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use kmdf_sim::{Bottom, IoType, Irp, Major, Sim, Stack, Status};
use readahead_tests::rig::ms;
use readahead_tests::serial::Device;
use readahead_tests::serial::codes::{to_bytes, word};

pub const HID_FLUSH_QUEUE: u32 = 0x0B << 16 | 101 << 2 | 3;
pub const SET_NUM_INPUT_BUFFERS: u32 = 0x0B << 16 | 105 << 2;
/// A report's ID, and 64 bytes.
pub const REPORT: usize = 65;

/// Each handle has a ring of its own, which drops its oldest report.
struct HidFile {
    ring: VecDeque<Vec<u8>>,
    ring_size: usize,
    reads: VecDeque<Irp>,
}

#[derive(Clone)]
pub struct Collection(Sim, Rc<RefCell<BTreeMap<u64, HidFile>>>);

/// The class driver gives a collection direct I/O only when it starts.
/// <https://learn.microsoft.com/en-us/archive/blogs/doronh/filtering-hid-collections-and-setting-io-flags>
impl Device for Collection {
    fn bottom(&self) -> Bottom {
        let device = self.clone();
        Bottom {
            io: IoType::Neither,
            ..Bottom::new(move |irp| device.arrive(&irp))
        }
    }

    fn join(&self, stack: Stack) {
        stack.set_io_at_start(IoType::Direct);
    }
}

impl Collection {
    pub fn new(sim: Sim) -> Self {
        Self(sim, Rc::default())
    }

    fn arrive(&self, irp: &Irp) {
        let (mut files, key) = (self.1.borrow_mut(), irp.file_object());
        if irp.major() == Major::Create {
            let file = HidFile {
                ring: VecDeque::new(),
                ring_size: 32,
                reads: VecDeque::new(),
            };
            files.insert(key, file);
        }
        let (mut status, mut bytes, mut aborted) = (Status::SUCCESS, vec![], VecDeque::new());
        match (files.get_mut(&key), irp.major(), irp.control_code()) {
            (None, ..) => status = Status::INVALID_DEVICE_REQUEST,
            (Some(_), Major::Read, _) if irp.length() < REPORT => {
                status = Status::INVALID_BUFFER_SIZE;
            }
            (Some(file), Major::Read, _) if file.ring.is_empty() => {
                file.reads.push_back(irp.clone());
                drop(files);
                return irp.cancellable();
            }
            (Some(file), Major::Read, _) => {
                let count = file.ring.len().min(irp.length() / REPORT);
                bytes.extend(file.ring.drain(..count).flatten());
            }
            (Some(file), Major::Cleanup, _) => aborted = std::mem::take(&mut file.reads),
            (Some(_), Major::Close, _) => _ = files.remove(&key),
            (Some(file), _, HID_FLUSH_QUEUE) => file.ring.clear(),
            (Some(file), _, SET_NUM_INPUT_BUFFERS) => match word(&irp.input(), 0) {
                count @ 2..=512 => file.ring_size = count as usize,
                _ => status = Status::INVALID_PARAMETER,
            },
            _ => {}
        }
        drop(files);
        for read in aborted {
            read.complete(Status::CANCELLED, &[]);
        }
        irp.complete(status, &bytes);
    }

    fn deliver(&self, key: u64, report: &[u8]) {
        loop {
            let mut files = self.1.borrow_mut();
            let Some(file) = files.get_mut(&key) else {
                return;
            };
            let Some(read) = file.reads.pop_front() else {
                if file.ring.len() >= file.ring_size {
                    file.ring.pop_front();
                }
                return file.ring.push_back(report.to_vec());
            };
            drop(files);
            if read.complete(Status::SUCCESS, report) {
                return;
            }
        }
    }

    /// From `delay` on, a report every `period`. Each carries its number.
    pub fn send(&self, delay: u64, period: u64, numbers: std::ops::Range<u32>) {
        for (index, number) in numbers.enumerate() {
            let collection = self.clone();
            self.0
                .dpc_after(ms(delay + period * index as u64), move || {
                    let mut report = to_bytes(&[1, number]);
                    report.resize(REPORT, 0xEE);
                    let keys = Vec::from_iter(collection.1.borrow().keys().copied());
                    (keys.iter()).for_each(|key| collection.deliver(*key, &report));
                });
        }
    }
}
