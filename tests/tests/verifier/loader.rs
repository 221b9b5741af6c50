//! Files that are not whole x86-64 KMDF drivers get an error that says why.

use std::sync::LazyLock;

use kmdf_sim::Image;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

static FILE: LazyLock<Vec<u8>> =
    LazyLock::new(|| std::fs::read(readahead_tests::test_driver("wrong")).unwrap());

fn refusal(bytes: &[u8]) -> String {
    Image::parse("it", bytes)
        .expect_err("the file was accepted")
        .to_string()
}

/// The driver, with `value` at an offset from its PE signature.
fn patched(offset: usize, value: u16) -> Vec<u8> {
    let mut bytes = FILE.clone();
    let start = usize::from(u16::from_le_bytes([bytes[0x3C], bytes[0x3D]])) + offset;
    bytes[start..start + 2].copy_from_slice(&value.to_le_bytes());
    bytes
}

#[test]
fn foreign_files_are_named_for_what_they_are() {
    let mut wdm_driver = FILE.clone();
    let import = wdm_driver
        .windows(14)
        .position(|name| name == b"WdfVersionBind")
        .unwrap();
    wdm_driver[import] = b'X';
    for (bytes, phrase) in [
        (Vec::new(), "not a Windows executable"),
        (b"\x7fELF\x02\x01\x01".to_vec(), "not a Windows executable"),
        (patched(4, 0xAA64), "machine type 0xaa64"),
        (patched(24, 0x10B), "32-bit"),
        (patched(92, 3), "user-mode"),
        (wdm_driver, "not a KMDF driver"),
    ] {
        let message = refusal(&bytes);
        assert!(
            message.starts_with("cannot load it: ") && message.contains(phrase),
            "{message}"
        );
    }
}

#[test]
fn a_missing_file_is_named() {
    let message = Image::open("no/such.sys").unwrap_err().to_string();
    assert!(
        message.starts_with("cannot read no/such.sys: "),
        "{message}"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_truncated_file_is_refused(len in 2..FILE.len()) {
        prop_assert!(refusal(&FILE[..len]).contains("truncated or damaged"));
    }

    #[test]
    fn random_bytes_after_the_signature_are_refused(rest: Vec<u8>) {
        let message = refusal(&[b"MZ", &rest[..]].concat());
        prop_assert!(message.contains("truncated or damaged"));
    }

    #[test]
    fn a_damaged_file_is_refused_or_still_a_kmdf_driver(in_headers: bool, damage in prop::collection::vec(any::<(Index, u8)>(), 1..16)) {
        let mut bytes = FILE.clone();
        let reach = if in_headers { 1024 } else { bytes.len() };
        for (place, byte) in damage {
            bytes[place.index(reach)] = byte;
        }
        match Image::parse("it", &bytes) {
            Ok(image) => prop_assert!(image.imports().any(|(_, function)| function == "WdfVersionBind")),
            Err(error) => prop_assert!(error.to_string().starts_with("cannot load it: ")),
        }
    }
}
