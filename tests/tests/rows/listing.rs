//! `docs/conformance.md`, these tests and `selftest` name the same rows.

use std::collections::BTreeSet;
use std::fs;

use readahead_protocol::selftest::Row;
use readahead_tests::workspace;

/// The row id that `line` has after `prefix`.
fn id_after(prefix: &str, line: &str) -> Option<String> {
    let id = line.strip_prefix(prefix)?.get(..3)?;
    matches!(id.as_bytes(), [b'a'..=b'z', b'0'..=b'9', b'0'..=b'9']).then(|| id.to_owned())
}

fn documented(wanted: impl Fn(&str) -> bool) -> BTreeSet<String> {
    let page = fs::read_to_string(workspace().join("docs/conformance.md")).unwrap();
    let (tested, _) = page.split_once("## Left out").unwrap();
    let lines = tested.lines().filter(|line| wanted(line));
    lines.filter_map(|line| id_after("| ", line)).collect()
}

#[test]
fn every_documented_row_has_a_test() {
    let mut tested = BTreeSet::new();
    for file in fs::read_dir(workspace().join("tests/tests/rows")).unwrap() {
        let source = fs::read_to_string(file.unwrap().path()).unwrap();
        tested.extend(source.lines().filter_map(|line| id_after("fn ", line)));
    }
    assert_eq!(tested, documented(|_| true));
}

#[test]
fn the_rows_marked_for_selftest_are_the_ones_it_carries() {
    let carried = Row::ALL.iter().map(|row| row.id().to_owned()).collect();
    assert_eq!(documented(|line| line.ends_with("✓ |")), carried);
}
