//! The file itself.

use std::collections::BTreeSet;

use object::read::pe::PeFile64;
use object::{LittleEndian as LE, Object, pe};

#[test]
fn the_image_is_a_native_x86_64_pe_that_imports_only_from_the_kernel() {
    let bytes = std::fs::read(readahead_tests::filter()).unwrap();
    let image = PeFile64::parse(bytes.as_slice()).unwrap();
    let headers = image.nt_headers();
    assert_eq!(
        headers.file_header.machine.get(LE),
        pe::IMAGE_FILE_MACHINE_AMD64
    );
    assert_eq!(
        headers.optional_header.subsystem.get(LE),
        pe::IMAGE_SUBSYSTEM_NATIVE
    );

    let mut libraries: BTreeSet<String> = (image.imports().unwrap().iter())
        .map(|import| String::from_utf8_lossy(import.library()).to_lowercase())
        .collect();
    libraries.remove("hal.dll");
    assert_eq!(Vec::from_iter(libraries), ["ntoskrnl.exe", "wdfldr.sys"]);
}
