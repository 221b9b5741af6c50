//! Delays and the clock.

/// A delay in milliseconds. The system rounds it up to its clock tick, about 16 ms by default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Millis(pub u32);

impl Millis {
    /// `WDF_REL_TIMEOUT_IN_MS`. Never zero, which a send takes to mean no time-out.
    pub(crate) fn relative(self) -> i64 {
        (i64::from(self.0) * -10_000).min(-1)
    }
}

/// Microseconds for which the system has been awake, by the performance counter. Any IRQL.
#[cfg(driver_model__driver_type = "KMDF")]
pub fn precise_uptime_micros() -> u64 {
    // SAFETY: it writes the counter's value to the temporary, and may be called at any IRQL.
    unsafe { wdk_sys::ntddk::KeQueryUnbiasedInterruptTimePrecise(&mut 0) / 10 }
}
