//! The files that wdk-sys's build script would generate from the WDK's headers.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cargo_metadata::MetadataCommand;

use crate::system::write_if_changed;

/// The framework that a crate is compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// KMDF 1.31 or 1.33, as the workspace's manifest says.
    Kmdf,
    /// UMDF 2.33, without `std`: KMDF's declarations in the order of UMDF's function table, less
    /// the kernel's functions and the framework functions that UMDF lacks.
    Umdf,
}

impl Model {
    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Kmdf => "KMDF",
            Self::Umdf => "UMDF",
        }
    }
}

const FUNCTION_COUNT: &str = "\
/// The length of the framework's function table.
pub fn get_wdf_function_count() -> usize {
    // SAFETY: written only while the image binds, before any of the driver runs.
    unsafe { crate::WdfFunctionCount as usize }
}
";

/// Writes the bindings for `model` under `work`, and returns their folder.
pub(crate) fn prepare(work: &Path, model: Model) -> Result<PathBuf> {
    let published = published(work)?;
    let folder = work.join("bindings").join(model.name());
    for file in ["types.rs", "constants.rs", "ntddk.rs", "wdf.rs"] {
        let mut source = modernise(&fs::read_to_string(published.join(file))?);
        if model == Model::Umdf {
            source = to_umdf_table(&source);
        }
        write_if_changed(&folder.join(file), source)?;
    }
    let call_macro = format!(
        "/// Calls a framework function through its table.\n\
         #[macro_export]\n\
         macro_rules! call_unsafe_wdf_function_binding {{ ($($call:tt)*) => {{\n\
             $crate::__proc_macros::call_unsafe_wdf_function_binding!({:?}, $($call)*)\n\
         }} }}\n",
        folder.join("types.rs")
    );
    for (file, source) in [
        ("call_unsafe_wdf_function_binding.rs", call_macro.as_str()),
        ("wdf_function_count.rs", FUNCTION_COUNT),
        ("windows.rs", ""),
    ] {
        write_if_changed(&folder.join(file), source)?;
    }
    Ok(folder)
}

/// Has cargo download wdk-sys 0.2.0, the last release that ships Microsoft's bindgen output.
fn published(work: &Path) -> Result<PathBuf> {
    let manifest = work.join("published/Cargo.toml");
    let remembered = manifest.with_file_name("bindings-folder");
    if let Ok(folder) = fs::read_to_string(&remembered).map(PathBuf::from)
        && folder.is_dir()
    {
        return Ok(folder);
    }
    eprintln!("Downloading the KMDF 1.33 bindings published in wdk-sys 0.2.0");
    write_if_changed(&manifest.with_file_name("lib.rs"), "")?;
    write_if_changed(
        &manifest,
        "package = { name = 'published', edition = '2024' }\n\
         lib.path = 'lib.rs'\n\
         dependencies.wdk-sys = '=0.2.0'\n\
         [workspace]\n",
    )?;
    let packages = MetadataCommand::new()
        .manifest_path(&manifest)
        .exec()
        .context("cannot download wdk-sys 0.2.0")?
        .packages;
    let wdk_sys = packages.iter().find(|package| package.name == "wdk-sys");
    let folder = (wdk_sys.context("cargo did not list wdk-sys")?.manifest_path)
        .with_file_name("generated_bindings");
    write_if_changed(&remembered, folder.as_str())?;
    Ok(folder.into())
}

/// Brings the files to edition 2024, and to the name by which wdk-sys 0.5 knows the table.
fn modernise(source: &str) -> String {
    source
        .replace("\r\n", "\n")
        .replace("\nextern \"C\" {", "\nunsafe extern \"C\" {")
        .replace(
            "pub static mut WdfFunctions_01033",
            "#[link_name = \"WdfFunctions_01033\"] pub static mut WdfFunctions",
        )
}

/// Gives each function its index in UMDF's table. That of any other is hidden, so that a call to
/// it does not compile.
fn to_umdf_table(source: &str) -> String {
    let umdf: Vec<&str> = include_str!("../assets/umdf_functions.txt")
        .lines()
        .filter(|line| !line.starts_with('#'))
        .flat_map(str::split_whitespace)
        .collect();
    let renumber = |line: &str| {
        let declared = line.trim_start().strip_prefix("pub const ");
        let Some((name, _)) = declared.and_then(|rest| rest.split_once("TableIndex:")) else {
            return line.replace("WdfFunctions_01033", "WdfFunctions_02033");
        };
        match umdf.iter().position(|known| *known == name) {
            Some(index) => format!("    pub const {name}TableIndex: Type = {index};\n"),
            None => line.replace("TableIndex", "KernelOnly"),
        }
    };
    source.split_inclusive('\n').map(renumber).collect()
}
