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

/// A delay in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u64);

impl Micros {
    /// `WDF_REL_TIMEOUT_IN_US`, plus `extra` units of 100 ns. It stops at about 7,000 years, so
    /// that the kernel can add the present time to it.
    pub(crate) fn relative(self, extra: u64) -> i64 {
        let units = self.0.saturating_mul(10).saturating_add(extra);
        -(units.clamp(1, 1 << 61) as i64)
    }
}

/// How long ago the last clock tick was, in units of 100 ns.
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) fn since_last_tick() -> u64 {
    // SAFETY: it may be called at any IRQL.
    let tick = unsafe { wdk_sys::ntddk::KeQueryUnbiasedInterruptTime() };
    // SAFETY: it writes the counter's value to the temporary, and may be called at any IRQL.
    unsafe { wdk_sys::ntddk::KeQueryUnbiasedInterruptTimePrecise(&mut 0) }.saturating_sub(tick)
}

/// The longest that the last clock tick can have been ago, in units of 100 ns.
#[cfg(driver_model__driver_type = "UMDF")]
pub(crate) fn since_last_tick() -> u64 {
    156_250
}

/// Microseconds for which the system has been awake, by the performance counter. Any IRQL.
#[cfg(driver_model__driver_type = "KMDF")]
pub fn precise_uptime_micros() -> u64 {
    // SAFETY: it writes the counter's value to the temporary, and may be called at any IRQL.
    unsafe { wdk_sys::ntddk::KeQueryUnbiasedInterruptTimePrecise(&mut 0) / 10 }
}
