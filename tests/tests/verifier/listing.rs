//! `docs/simulator-functions.md` is generated from the simulator's own table.

use std::collections::BTreeMap;
use std::{env, fs};

const INTRODUCTION: &str = "\
# What the simulator models

These are the functions that a driver can call in [the simulator](simulator.md). A call to any other ends the run
and names the function, as does an argument that asks for something outside the model's
[limits](simulator.md#limits). An import that is never called does no harm.

This page is generated: `UPDATE_DOCS=1 cargo xtask test --test verifier listing`.

| Family | Functions |
|---|---|
";

/// A function belongs to the first of these that its name starts with.
const FAMILIES: [&str; 22] = [
    "WdfControl",
    "WdfDeviceInit",
    "WdfDevice",
    "WdfDpc",
    "WdfDriver",
    "WdfFdoInit",
    "WdfFileObject",
    "WdfIoQueue",
    "WdfIoTarget",
    "WdfMemory",
    "WdfObject",
    "WdfRegistry",
    "WdfRequest",
    "WdfTimer",
    "WdfWorkItem",
    "Wdf",
    "Dbg",
    "Ex",
    "Io",
    "Ke",
    "Ob",
    "Rtl",
];

fn page() -> String {
    let mut families = BTreeMap::<usize, Vec<&str>>::new();
    for function in kmdf_sim::modelled_functions() {
        let family = FAMILIES
            .iter()
            .position(|prefix| function.starts_with(prefix));
        let members = families.entry(family.unwrap_or(FAMILIES.len()));
        members.or_default().push(function);
    }
    let row = |(family, mut functions): (usize, Vec<&str>)| {
        functions.sort();
        let name = match FAMILIES.get(family) {
            Some(&"Wdf") => "Other framework calls",
            Some(prefix) => prefix,
            None => "Other imports",
        };
        format!("| {name} | `{}` |\n", functions.join("`, `"))
    };
    INTRODUCTION.to_owned() + &families.into_iter().map(row).collect::<String>()
}

#[test]
fn the_list_of_modelled_functions_is_current() {
    let path = readahead_tests::workspace().join("docs/simulator-functions.md");
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, page()).unwrap();
    }
    let written = fs::read_to_string(&path).unwrap();
    assert!(
        written.lines().eq(page().lines()),
        "{} is out of date: run this test with UPDATE_DOCS=1",
        path.display()
    );
}
