//! Tells the crate whether it is built for KMDF or UMDF.

fn main() -> Result<(), wdk_build::ConfigError> {
    wdk_build::configure_wdk_library_build()
}
