//! Memory that drivers can touch.
//!
//! Each block has pages to itself and ends within 31 bytes of a guard page; a canary covers the
//! gap and the bytes before it. A freed block is unmapped or poisoned, and then quarantined.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::layout::{fill, with_bytes};
use crate::cells::{Counter, List};
use crate::machine::{machine, out_of_memory};
use crate::module::{Module, Resource};
use crate::platform::{Access, PAGE, Region};
use crate::status::NtResult;
use crate::verifier::{self, Finding, violation};
use crate::{Rule, Status};

const UNINITIALISED: u8 = 0xCD;
const FREED: u8 = 0xDD;
const CANARY: u8 = 0xFD;
const CANARY_BEFORE: usize = 16;

const LARGEST_POOL_BLOCK: usize = 1 << 30;

/// Larger regions are mapped afresh each time, so they cost nothing until they are touched.
const LARGEST_CACHED: usize = 64 << 20;
const LARGEST_CACHED_ZEROED: usize = 4 << 20;

/// Only the start of a block is poisoned. An I/O buffer gets the least, since a long read that
/// brings a few bytes must not cost its whole length.
const POISONED: usize = 4 << 20;
const POISONED_IN_IO_BUFFER: usize = 32 << 10;

const QUARANTINE_BLOCKS: usize = 128;
const QUARANTINE_BYTES: u64 = 16 << 20;

thread_local! {
    /// Regions from earlier blocks and runs, by size.
    static SPARE: RefCell<FxHashMap<usize, Vec<Pages>>> = RefCell::default();
}

/// What a block is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Pool { tag: u32 },
    Memory,
    Context,
    RequestContext,
    IoBuffer,
    Irp,
    Mdl,
    System,
}

impl Use {
    fn poisoned(self, len: usize) -> usize {
        len.min(if self == Self::IoBuffer {
            POISONED_IN_IO_BUFFER
        } else {
            POISONED
        })
    }
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub zeroed: bool,
    pub paged: bool,
}

struct Pages {
    region: Region,
    accessible: Cell<bool>,
    is_cached: bool,
}

impl Pages {
    fn set_accessible(&self, accessible: bool) {
        if self.accessible.replace(accessible) != accessible {
            let access = if accessible {
                Access::ReadWrite
            } else {
                Access::None
            };
            self.region.protect(0, self.region.len, access);
        }
    }
}

pub struct Block {
    pages: Option<Pages>,
    address: u64,
    len: usize,
    serial: u64,
    pub usage: Use,
    pub paged: bool,
    owner: Option<&'static Module>,
    allocated_in: &'static str,
    freed_in: Cell<Option<&'static str>>,
}

impl Block {
    fn pages(&self) -> &Pages {
        self.pages.as_ref().expect("only `drop` takes the pages")
    }

    fn describe(&self) -> String {
        let what = match self.usage {
            Use::Pool { tag } => {
                format!("pool block tagged '{}'", tag.to_le_bytes().escape_ascii())
            }
            Use::Memory => "WDFMEMORY buffer".to_owned(),
            Use::Context | Use::RequestContext => "object context".to_owned(),
            Use::IoBuffer => "I/O buffer".to_owned(),
            Use::Irp => "IRP".to_owned(),
            Use::Mdl => "MDL".to_owned(),
            Use::System => "system structure".to_owned(),
        };
        match self.allocated_in {
            "" => format!("a {}-byte {what}", self.len),
            call => format!("a {}-byte {what} from {call}", self.len),
        }
    }

    fn finding(&self, rule: Rule, what: &str) -> Finding {
        let finding = violation(rule, format!("{} {what}", self.describe()));
        match self.owner {
            Some(owner) if crate::boundary::top_frame().is_none() => finding.by(owner),
            _ => finding,
        }
    }

    fn canaries(&self) -> [(u64, usize); 2] {
        let end = self.address + self.len as u64;
        [
            (self.address - CANARY_BEFORE as u64, CANARY_BEFORE),
            (end, (self.pages().region.end() - end) as usize),
        ]
    }

    /// Looks for stray writes around the block and, once it is freed, in it.
    fn check(&self) -> Option<Finding> {
        if !self.pages().accessible.get() {
            return None;
        }
        if let Some(call) = self.freed_in.get() {
            let intact = is_filled::<FREED>(self.address, self.usage.poisoned(self.len));
            return (!intact).then(|| {
                self.finding(
                    Rule::UseAfterFree,
                    &format!("was written after {call} freed it"),
                )
            });
        }
        let intact = self
            .canaries()
            .iter()
            .all(|&(start, len)| is_filled::<CANARY>(start, len));
        (!intact).then(|| self.finding(Rule::PoolOverrun, "has been written outside its bounds"))
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if let Some(pages) = self.pages.take().filter(|pages| pages.is_cached) {
            SPARE.with_borrow_mut(|spare| spare.entry(pages.region.len).or_default().push(pages));
        }
    }
}

fn is_filled<const BYTE: u8>(address: u64, len: usize) -> bool {
    let pattern: &[u8; PAGE] = &const { [BYTE; PAGE] };
    with_bytes(address, len, |bytes| {
        bytes
            .chunks(PAGE)
            .all(|chunk| *chunk == pattern[..chunk.len()])
    })
}

#[derive(Default)]
pub struct Pool {
    live: RefCell<FxHashMap<u64, Rc<Block>>>,
    paged: List<Rc<Block>>,
    quarantine: List<Rc<Block>>,
    quarantined_bytes: Counter,
    serial: Counter,
}

/// Allocates on a driver's account, so it is counted and can be made to fail.
pub fn allocate(owner: &'static Module, len: usize, usage: Use, options: Options) -> NtResult<u64> {
    Status::INSUFFICIENT_RESOURCES.unless(len <= LARGEST_POOL_BLOCK)?;
    owner.allocate(resource(usage))?;
    machine()
        .pool
        .place(Some(owner), len, usage, options)
        .inspect_err(|_| owner.free(resource(usage), 1))
}

/// Allocates what is on no driver's account, or is part of something that already is.
pub fn uncounted(len: usize, usage: Use, options: Options) -> NtResult<u64> {
    machine().pool.place(None, len, usage, options)
}

/// Allocates a small zeroed structure for the system's own use.
pub fn system(len: usize, usage: Use) -> u64 {
    uncounted(
        len,
        usage,
        Options {
            zeroed: true,
            paged: false,
        },
    )
    .unwrap_or_else(|_| out_of_memory())
}

fn resource(usage: Use) -> Resource {
    match usage {
        Use::Irp => Resource::Irp,
        Use::Mdl => Resource::Mdl,
        _ => Resource::Pool,
    }
}

/// Frees a block. Zero is no block.
pub fn free(address: u64) {
    let machine = machine();
    let pool = &machine.pool;
    let Some(block) = pool.live.borrow_mut().remove(&address) else {
        return;
    };
    if let Some(owner) = block.owner {
        owner.free(resource(block.usage), 1);
    }
    if block.paged {
        pool.paged.remove(&block);
    }
    if let Some(overrun) = block.check() {
        overrun.report();
    }
    block.freed_in.set(Some(match verifier::current_call() {
        "" => "the system",
        call => call,
    }));
    if machine.config.protect_freed_io
        || matches!(block.usage, Use::Pool { .. } | Use::Memory | Use::Context)
    {
        block.pages().set_accessible(false);
    } else {
        fill(address, FREED, block.usage.poisoned(block.len));
    }
    pool.quarantined_bytes.add(block.len as u64);
    pool.quarantine.push(block);
    while pool.quarantine.len() > QUARANTINE_BLOCKS
        || pool.quarantined_bytes.get() > QUARANTINE_BYTES
    {
        let Some(oldest) = pool.quarantine.pop() else {
            break;
        };
        pool.quarantined_bytes.sub(oldest.len as u64);
        if let Some(stray_write) = oldest.check() {
            stray_write.report();
        }
    }
}

impl Pool {
    fn place(
        &self,
        owner: Option<&'static Module>,
        len: usize,
        usage: Use,
        options: Options,
    ) -> NtResult<u64> {
        let needed = (len + CANARY_BEFORE + 32).next_multiple_of(PAGE);
        let is_cached = needed
            <= if options.zeroed {
                LARGEST_CACHED_ZEROED
            } else {
                LARGEST_CACHED
            };
        let size = if is_cached {
            needed.next_power_of_two()
        } else {
            needed
        };
        let spare =
            SPARE.with_borrow_mut(|spare| spare.get_mut(&size).filter(|_| is_cached)?.pop());
        let is_fresh = spare.is_none();
        let pages = spare.or_else(|| {
            Some(Pages {
                region: Region::new(size)?,
                accessible: Cell::new(true),
                is_cached,
            })
        });
        let pages = match pages {
            Some(pages) => pages,
            // Windows too can refuse a block this large. A smaller one is the host's failure.
            None if needed > LARGEST_CACHED => return Err(Status::INSUFFICIENT_RESOURCES),
            None => out_of_memory(),
        };
        pages.set_accessible(true);
        // Aligned to 16 bytes, which Windows promises, and never to 32, which it does not.
        let address = ((pages.region.end() - len as u64 - 16) & !31) + 16;
        if !options.zeroed {
            fill(address, UNINITIALISED, usage.poisoned(len));
        } else if !is_fresh {
            fill(address, 0, len);
        }
        let block = Rc::new(Block {
            pages: Some(pages),
            address,
            len,
            serial: self.serial.add(1),
            usage,
            paged: options.paged,
            owner,
            allocated_in: verifier::current_call(),
            freed_in: Cell::new(None),
        });
        for (start, len) in block.canaries() {
            fill(start, CANARY, len);
        }
        if options.paged {
            self.paged.push(block.clone());
        }
        self.live.borrow_mut().insert(address, block);
        Ok(address)
    }

    pub fn block_at(&self, address: u64) -> Option<Rc<Block>> {
        self.live.borrow().get(&address).cloned()
    }

    /// Makes paged memory fault, or not: called whenever the running code crosses `DISPATCH_LEVEL`.
    pub fn page_out(&self, out: bool) {
        self.paged
            .for_each(|block| block.pages().set_accessible(!out));
    }

    /// Live and quarantined blocks, oldest first.
    fn blocks(&self) -> Vec<Rc<Block>> {
        let mut blocks = self.quarantine.to_vec();
        blocks.extend(self.live.borrow().values().cloned());
        blocks.sort_unstable_by_key(|block| block.serial);
        blocks
    }

    pub fn check_all(&self) {
        self.blocks()
            .iter()
            .filter_map(|block| block.check())
            .for_each(Finding::record);
    }

    /// Reports the pool blocks and IRPs that `module` has not freed.
    pub fn report_leaks(&self, module: &Module) {
        for block in self.blocks() {
            let is_its_own = block.owner.is_some_and(|owner| owner.is(module));
            if is_its_own
                && block.freed_in.get().is_none()
                && matches!(block.usage, Use::Pool { .. } | Use::Irp)
            {
                verifier::leak(module, block.describe());
            }
        }
    }

    /// The rule broken by a fault at `address`, if that is in or just after a block.
    pub fn explain_fault(&self, address: u64) -> Option<Finding> {
        let blocks = self.blocks();
        let block = blocks.iter().find(|block| {
            let region = &block.pages().region;
            (region.start..region.end() + PAGE as u64).contains(&address)
        })?;
        let offset = address as i64 - block.address as i64;
        Some(match block.freed_in.get() {
            Some(call) => block.finding(
                Rule::UseAfterFree,
                &format!("is touched at offset {offset} after {call} freed it"),
            ),
            None if address < block.pages().region.end() => block.finding(
                Rule::PagedAtDispatch,
                "is paged, and is touched at DISPATCH_LEVEL",
            ),
            None => block.finding(Rule::PoolOverrun, &format!("is touched at offset {offset}")),
        })
    }
}
