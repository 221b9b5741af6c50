//! Switches on the mistake that the variable `MISTAKE` names.

fn main() -> Result<(), wdk_build::ConfigError> {
    println!("cargo::rerun-if-env-changed=MISTAKE");
    println!("cargo::rustc-check-cfg=cfg(mistake, values(any()))");
    if let Ok(name) = std::env::var("MISTAKE") {
        println!("cargo::rustc-cfg=mistake={name:?}");
    }
    wdk_build::configure_wdk_library_build()
}
