//! Reading and checking a `.sys` file.

use std::collections::BTreeSet;
use std::fmt;
use std::mem::offset_of;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use object::LittleEndian as LE;
use object::pe::{self, ImageNtHeaders64};
use object::read::pe::{ImageNtHeaders, Import, PeFile64};

use crate::platform::{Access, PAGE};
use crate::umdf;

/// Far above any KMDF driver, and small enough that a corrupt header cannot exhaust the host.
const LARGEST_IMAGE: usize = 64 << 20;
const MOST_IMPORTS: usize = 4096;

/// A driver binary, checked and ready to load into any number of runs.
#[derive(Clone)]
pub struct Image(pub(crate) Arc<Parsed>);

pub(crate) struct Parsed {
    pub name: &'static str,
    /// The image as it lies in memory, before relocation.
    pub memory: Vec<u8>,
    pub preferred_base: u64,
    pub entry: usize,
    pub is_umdf: bool,
    pub sections: Vec<(Range<usize>, Access)>,
    pub relocations: Vec<usize>,
    pub security_cookie: Option<usize>,
    pub imports: Vec<Imported>,
    pub exports: Vec<(String, u64)>,
}

pub(crate) struct Imported {
    pub library: String,
    pub function: String,
    pub slot: usize,
}

/// Why a file cannot be loaded.
#[derive(Debug)]
pub enum LoadError {
    /// It could not be read.
    Unreadable {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        error: std::io::Error,
    },
    /// It is not an x86-64 KMDF driver, or it is damaged.
    Invalid {
        /// The image's name.
        name: String,
        /// What is wrong with it.
        reason: String,
    },
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreadable { path, error } => {
                write!(f, "cannot read {}: {error}", path.display())
            }
            Self::Invalid { name, reason } => write!(f, "cannot load {name}: {reason}"),
        }
    }
}

impl std::error::Error for LoadError {}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Image").field(&self.name()).finish()
    }
}

impl Image {
    /// Reads a `.sys` file. The image is named after the file's stem.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let path = path.as_ref();
        let bytes = std::fs::read(path).map_err(|error| LoadError::Unreadable {
            path: path.to_owned(),
            error,
        })?;
        Self::parse(
            &path.file_stem().unwrap_or_default().to_string_lossy(),
            &bytes,
        )
    }

    /// Checks the contents of a `.sys` file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, LoadError> {
        match parse(name, bytes) {
            Ok(parsed) => Ok(Self(Arc::new(parsed))),
            Err(Reason(reason)) => Err(LoadError::Invalid {
                name: name.to_owned(),
                reason,
            }),
        }
    }

    /// The name under which reports and traces show the driver.
    pub fn name(&self) -> &str {
        self.0.name
    }

    /// Each import's library and function.
    pub fn imports(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .imports
            .iter()
            .map(|import| (&*import.library, &*import.function))
    }
}

struct Reason(String);

impl From<object::Error> for Reason {
    fn from(error: object::Error) -> Self {
        damaged(&error.to_string())
    }
}

fn damaged(detail: &str) -> Reason {
    Reason(format!("the file is truncated or damaged ({detail})"))
}

fn parse(name: &str, bytes: &[u8]) -> Result<Parsed, Reason> {
    check_kind(bytes)?;
    let file = PeFile64::parse(bytes)?;
    let header = &file.nt_headers().optional_header;
    let is_umdf = header.subsystem.get(LE) != pe::IMAGE_SUBSYSTEM_NATIVE;
    let entry = if is_umdf {
        umdf_entry(&file)?
    } else {
        header.address_of_entry_point.get(LE) as usize
    };
    let size = header.size_of_image.get(LE) as usize;
    if size > LARGEST_IMAGE {
        return Err(damaged("its size in memory is over 64 MiB"));
    }
    let mut image = Parsed {
        name: intern(name),
        memory: vec![0; size.next_multiple_of(PAGE)],
        preferred_base: header.image_base.get(LE),
        entry,
        is_umdf,
        sections: Vec::new(),
        relocations: Vec::new(),
        security_cookie: None,
        imports: Vec::new(),
        exports: Vec::new(),
    };
    image.place(0..header.size_of_headers.get(LE) as usize, Some(bytes))?;
    image.read_sections(&file)?;
    image.read_relocations(&file)?;
    image.read_load_config(&file)?;
    image.read_imports(&file)?;
    for export in object::Object::exports(&file)? {
        let offset = export.address().wrapping_sub(image.preferred_base);
        image
            .exports
            .push((String::from_utf8_lossy(export.name()).into_owned(), offset));
    }
    Ok(image)
}

fn umdf_entry(file: &PeFile64<'_>) -> Result<usize, Reason> {
    let header = &file.nt_headers().optional_header;
    let exports = object::Object::exports(file)?;
    let entry = (exports.iter()).find(|export| export.name() == umdf::ENTRY.as_bytes());
    match entry {
        None => Err(Reason(
            "it is a user-mode program or library, not a kernel driver or a UMDF 2 driver".into(),
        )),
        Some(_) if header.address_of_entry_point.get(LE) != 0 => Err(Reason(
            "it is a UMDF driver with a DllMain, and the C runtime is not modelled".into(),
        )),
        Some(entry) => Ok(entry.address().wrapping_sub(header.image_base.get(LE)) as usize),
    }
}

fn check_kind(bytes: &[u8]) -> Result<(), Reason> {
    if !bytes.starts_with(b"MZ") {
        return Err(Reason("it is not a Windows executable (PE) file".into()));
    }
    let mut offset = pe::ImageDosHeader::parse(bytes)?.nt_headers_offset().into();
    if object::read::pe::optional_header_magic(bytes)? == pe::IMAGE_NT_OPTIONAL_HDR32_MAGIC {
        return Err(Reason(
            "it is a 32-bit image, and only x86-64 is supported".into(),
        ));
    }
    match ImageNtHeaders64::parse(bytes, &mut offset)?
        .0
        .file_header
        .machine
        .get(LE)
    {
        pe::IMAGE_FILE_MACHINE_AMD64 => Ok(()),
        other => Err(Reason(format!(
            "it is for machine type {other:#x}, and only x86-64 is supported"
        ))),
    }
}

impl Parsed {
    /// Fills `range` of the image from the start of `source`.
    fn place(&mut self, range: Range<usize>, source: Option<&[u8]>) -> Result<(), Reason> {
        let source = source.and_then(|source| source.get(..range.len()));
        let source = source.ok_or_else(|| damaged("a section lies beyond the end of the file"))?;
        self.check_inside(range.clone())?;
        self.memory[range].copy_from_slice(source);
        Ok(())
    }

    fn check_inside(&self, range: Range<usize>) -> Result<(), Reason> {
        let inside = range.end <= self.memory.len();
        inside
            .then_some(())
            .ok_or_else(|| damaged("an address lies outside the image"))
    }

    fn read_sections(&mut self, file: &PeFile64<'_>) -> Result<(), Reason> {
        let mut previous_end = PAGE;
        for section in file.section_table().iter() {
            let start = section.virtual_address.get(LE) as usize;
            let range = start..start + section.virtual_size.get(LE) as usize;
            if start < previous_end || !start.is_multiple_of(PAGE) {
                return Err(damaged("its sections overlap or do not start on pages"));
            }
            previous_end = range.end;
            self.check_inside(range.clone())?;
            let stored = section.size_of_raw_data.get(LE) as usize;
            let source = file
                .data()
                .get(section.pointer_to_raw_data.get(LE) as usize..);
            self.place(
                start..start + stored.min(range.len()),
                source.and_then(|rest| rest.get(..stored)),
            )?;
            let has = |flag| section.characteristics.get(LE) & flag != 0;
            let access = match (has(pe::IMAGE_SCN_MEM_WRITE), has(pe::IMAGE_SCN_MEM_EXECUTE)) {
                (false, false) => Access::Read,
                (true, false) => Access::ReadWrite,
                (false, true) => Access::ReadExecute,
                (true, true) => Access::All,
            };
            self.sections.push((range, access));
        }
        let runs = |(range, access): &(Range<usize>, Access)| {
            range.contains(&self.entry) && matches!(access, Access::ReadExecute | Access::All)
        };
        self.sections
            .iter()
            .any(runs)
            .then_some(())
            .ok_or_else(|| damaged("its entry point is not in its code"))
    }

    fn read_relocations(&mut self, file: &PeFile64<'_>) -> Result<(), Reason> {
        let characteristics = file.nt_headers().file_header.characteristics.get(LE);
        if characteristics & pe::IMAGE_FILE_RELOCS_STRIPPED != 0 {
            return Err(Reason("it was linked without relocations".into()));
        }
        let blocks = file
            .data_directories()
            .relocation_blocks(file.data(), &file.section_table())?;
        let mut blocks = blocks.unwrap_or_default();
        while let Some(block) = blocks.next()? {
            for relocation in block {
                if relocation.typ != pe::IMAGE_REL_BASED_DIR64 {
                    return Err(damaged("a relocation has an unknown type"));
                }
                let offset = relocation.virtual_address as usize;
                self.check_inside(offset..offset + 8)?;
                self.relocations.push(offset);
            }
        }
        Ok(())
    }

    fn read_load_config(&mut self, file: &PeFile64<'_>) -> Result<(), Reason> {
        const SECURITY_COOKIE: usize = offset_of!(pe::ImageLoadConfigDirectory64, security_cookie);
        let Some(directory) = file.data_directory(pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG) else {
            return Ok(());
        };
        let config = directory.data(file.data(), &file.section_table())?;
        let field = config.get(SECURITY_COOKIE..).and_then(<[u8]>::first_chunk);
        let address = field.map_or(0, |bytes| u64::from_le_bytes(*bytes));
        if address != 0 {
            let offset = address.wrapping_sub(self.preferred_base) as usize;
            self.check_inside(offset..offset.saturating_add(8))?;
            self.security_cookie = Some(offset);
        }
        Ok(())
    }

    fn read_imports(&mut self, file: &PeFile64<'_>) -> Result<(), Reason> {
        let not_kmdf =
            || Reason("it is not a KMDF driver: it does not import WdfVersionBind".into());
        let table = file.import_table()?.ok_or_else(not_kmdf)?;
        let mut descriptors = table.descriptors()?;
        while let Some(descriptor) = descriptors.next()? {
            let library = String::from_utf8_lossy(table.name(descriptor.name.get(LE))?);
            let slots = descriptor.first_thunk.get(LE);
            let names = descriptor.original_first_thunk.get(LE);
            let mut thunks = table.thunks(if names == 0 { slots } else { names })?;
            let mut slot = slots as usize;
            while let Some(thunk) = thunks.next::<ImageNtHeaders64>()? {
                let function = match table.import::<ImageNtHeaders64>(thunk)? {
                    Import::Name(_, name) => String::from_utf8_lossy(name).into_owned(),
                    Import::Ordinal(ordinal) => format!("#{ordinal}"),
                };
                self.check_inside(slot..slot + 8)?;
                if self.imports.len() == MOST_IMPORTS {
                    return Err(damaged("its import table does not end"));
                }
                self.imports.push(Imported {
                    library: library.to_string(),
                    function,
                    slot,
                });
                slot += 8;
            }
        }
        let binds = self
            .imports
            .iter()
            .any(|import| import.function == "WdfVersionBind");
        (binds || self.is_umdf).then_some(()).ok_or_else(not_kmdf)
    }
}

/// Events carry the driver's name, and must be cheap to make and free to outlive the image.
fn intern(name: &str) -> &'static str {
    static NAMES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    names.get(name).copied().unwrap_or_else(|| {
        let name: &'static str = name.to_owned().leak();
        names.insert(name);
        name
    })
}
