//! An image placed in executable memory, with its imports bound to the simulator.

use std::cell::RefCell;
use std::sync::Arc;

use crate::Image;
use crate::abi::{self, FunctionId};
use crate::kernel::layout::{Field, write_bytes};
use crate::machine::out_of_memory;
use crate::platform::{Access, PAGE, Region};
use crate::trampolines;

const THUNK_SIZE: usize = 24;
const CACHED_MAPPINGS: usize = 16;

/// The kernel's loader replaces the linker's stack cookie, and the WDK's entry stub fails fast if
/// that has not been done. Any other 48-bit value serves, and a fixed one keeps runs repeatable.
const SECURITY_COOKIE: u64 = 0x5DF0_C00C_1E55;

thread_local! {
    /// Mapping costs more than a short run, so mappings outlive their machine.
    static SPARE: RefCell<Vec<Mapping>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, Default)]
pub struct AddressRange {
    pub start: u64,
    pub end: u64,
}

impl AddressRange {
    pub fn contains(self, address: u64) -> bool {
        (self.start..self.end).contains(&address)
    }
}

/// The image, then a pointer to each function of the model, which starts with the WDF function
/// table, then a thunk for each of those and for each import.
pub struct Mapping {
    pub image: Image,
    region: Region,
    /// The contents right after binding, to reset the writable sections from.
    pristine: Vec<u8>,
}

impl Mapping {
    pub fn acquire(image: &Image) -> Self {
        let spare = SPARE.with_borrow_mut(|spare| {
            let index = spare
                .iter()
                .position(|mapping| Arc::ptr_eq(&mapping.image.0, &image.0))?;
            Some(spare.remove(index))
        });
        spare
            .inspect(Self::reset)
            .unwrap_or_else(|| Self::new(image))
    }

    pub fn recycle(self) {
        SPARE.with_borrow_mut(|spare| {
            if spare.len() == CACHED_MAPPINGS {
                spare.remove(0);
            }
            spare.push(self);
        });
    }

    pub fn code(&self) -> AddressRange {
        AddressRange {
            start: self.region.start,
            end: self.wdf_table(),
        }
    }

    pub fn wdf_table(&self) -> u64 {
        self.region.start + self.image.0.memory.len() as u64
    }

    /// The address through which this image's code can call one of the model's functions.
    pub fn thunk_of(&self, name: &str) -> u64 {
        let index = abi::table()
            .names()
            .position(|known| known == name)
            .expect("it is in the table");
        Field::at(self.wdf_table() + index as u64 * 8).get()
    }

    fn new(image: &Image) -> Self {
        let parsed = &*image.0;
        let table = parsed.memory.len();
        let functions = abi::table().len();
        let extra = functions * 8 + (functions + parsed.imports.len()) * THUNK_SIZE;
        let region = Region::new(table + extra).unwrap_or_else(|| out_of_memory());

        let mut memory = parsed.memory.clone();
        memory.resize(table + functions * 8, 0);
        let shift = region.start.wrapping_sub(parsed.preferred_base);
        for &offset in &parsed.relocations {
            let pointer = pointer_at(&mut memory, offset);
            *pointer = u64::from_le_bytes(*pointer)
                .wrapping_add(shift)
                .to_le_bytes();
        }
        if let Some(offset) = parsed.security_cookie {
            *pointer_at(&mut memory, offset) = SECURITY_COOKIE.to_le_bytes();
        }
        let bind = |memory: &mut Vec<u8>, slot: usize, id: FunctionId| {
            *pointer_at(memory, slot) = (region.start + memory.len() as u64).to_le_bytes();
            memory.extend(thunk(id));
        };
        for index in 0..functions {
            bind(&mut memory, table + index * 8, FunctionId::modelled(index));
        }
        for (index, import) in parsed.imports.iter().enumerate() {
            if import.function == "__chkstk" {
                *pointer_at(&mut memory, import.slot) =
                    trampolines::stack_probe_address().to_le_bytes();
            } else {
                let id = abi::table().import(&import.function);
                bind(
                    &mut memory,
                    import.slot,
                    id.unwrap_or(FunctionId::unknown_import(index)),
                );
            }
        }

        write_bytes(region.start, &memory);
        region.protect(0, table, Access::Read);
        region.protect(table, extra, Access::ReadExecute);
        for (range, access) in &parsed.sections {
            region.protect(range.start, range.len(), *access);
        }
        Self {
            image: image.clone(),
            region,
            pristine: memory,
        }
    }

    fn reset(&self) {
        for (range, access) in &self.image.0.sections {
            if matches!(access, Access::ReadWrite | Access::All) {
                let pages = range.start..range.end.next_multiple_of(PAGE);
                write_bytes(
                    self.region.start + range.start as u64,
                    &self.pristine[pages],
                );
            }
        }
    }
}

fn pointer_at(memory: &mut [u8], offset: usize) -> &mut [u8; 8] {
    memory[offset..]
        .first_chunk_mut()
        .expect("offsets were checked when the image was parsed")
}

/// `mov eax, id; mov r10, gate; jmp r10`. Both registers are free at a call.
fn thunk(id: FunctionId) -> [u8; THUNK_SIZE] {
    let mut code = [0xCC; THUNK_SIZE];
    code[0] = 0xB8;
    code[1..5].copy_from_slice(&id.0.to_le_bytes());
    code[5..7].copy_from_slice(&[0x49, 0xBA]);
    code[7..15].copy_from_slice(&trampolines::gate_address().to_le_bytes());
    code[15..18].copy_from_slice(&[0x41, 0xFF, 0xE2]);
    code
}
