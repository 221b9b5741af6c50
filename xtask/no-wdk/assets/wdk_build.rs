//! Stands in for wdk-build, which compiles only on Windows and needs the WDK.

use std::{env, fmt};

/// Why a build script could not configure its crate.
#[derive(Debug)]
pub struct ConfigError(&'static str);

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} is not set", self.0)
    }
}

impl std::error::Error for ConfigError {}

fn variable(name: &'static str) -> Result<String, ConfigError> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).map_err(|_| ConfigError(name))
}

/// Tells the crate which driver model it is built for.
pub fn configure_wdk_library_build() -> Result<(), ConfigError> {
    let model = variable("NO_WDK_MODEL")?;
    println!(
        r#"cargo::rustc-check-cfg=cfg(driver_model__driver_type, values("WDM", "KMDF", "UMDF"))"#
    );
    println!(r#"cargo::rustc-cfg=driver_model__driver_type="{model}""#);
    Ok(())
}

/// Links the crate as a driver.
pub fn configure_wdk_binary_build() -> Result<(), ConfigError> {
    let libraries = variable("NO_WDK_LIBRARIES")?;
    for library in env::split_paths(&libraries) {
        println!("cargo::rerun-if-changed={}", library.display());
        println!("cargo::rustc-cdylib-link-arg={}", library.display());
        if let Some(folder) = library.parent() {
            println!("cargo::rustc-link-search={}", folder.display());
        }
    }
    let of_model = match variable("NO_WDK_MODEL")?.as_str() {
        "UMDF" => "/SUBSYSTEM:WINDOWS /NOENTRY /EXPORT:FxDriverEntryUm",
        _ => "/DRIVER /SUBSYSTEM:NATIVE /ENTRY:FxDriverEntry",
    };
    let common = "/NODEFAULTLIB /NXCOMPAT /DYNAMICBASE /OPT:REF,ICF /INTEGRITYCHECK /MANIFEST:NO \
                  /MAP /Brepro /INCLUDE:NoWdkMarker";
    for flag in of_model.split(' ').chain(common.split(' ')) {
        println!("cargo::rustc-cdylib-link-arg={flag}");
    }
    configure_wdk_library_build()
}
