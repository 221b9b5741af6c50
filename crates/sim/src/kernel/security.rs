//! Who may open a device, from the subset of SDDL that `IoCreateDeviceSecure` takes.

use crate::Status;
use crate::status::NtResult;

/// Who opens a device, from the least trusted up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Caller {
    User,
    Administrator,
    Kernel,
}

/// The least trusted caller that is granted any right at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Security(Caller);

impl Security {
    pub const EVERYONE: Self = Self(Caller::User);
    pub const ADMINISTRATORS: Self = Self(Caller::Administrator);

    pub fn parse(sddl: &str) -> NtResult<Self> {
        let invalid = Status::INVALID_PARAMETER;
        let mut rest = sddl.strip_prefix("D:P").ok_or(invalid)?;
        let mut least = Caller::Kernel;
        while !rest.is_empty() {
            let (entry, after) = rest
                .strip_prefix("(A;;")
                .and_then(|entry| entry.split_once(')'))
                .ok_or(invalid)?;
            let (rights, account) = entry.split_once(";;;").ok_or(invalid)?;
            invalid.unless(!rights.is_empty())?;
            least = least.min(match account {
                "WD" | "AU" | "BU" | "IU" => Caller::User,
                "BA" => Caller::Administrator,
                "SY" | "LS" | "NS" | "BG" | "AN" | "NU" | "RC" | "UD" => Caller::Kernel,
                _ => return Err(invalid),
            });
            rest = after;
        }
        Ok(Self(least))
    }

    pub fn admits(self, caller: Caller) -> bool {
        caller >= self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_trusted_account_decides() {
        for (sddl, least) in [
            ("D:P", Caller::Kernel),
            ("D:P(A;;GA;;;SY)", Caller::Kernel),
            ("D:P(A;;GA;;;SY)(A;;GA;;;BA)", Caller::Administrator),
            ("D:P(A;;GR;;;WD)(A;;GA;;;BA)", Caller::User),
        ] {
            assert_eq!(Security::parse(sddl), Ok(Security(least)), "{sddl}");
        }
    }

    #[test]
    fn what_is_outside_the_subset_is_refused() {
        for sddl in ["", "D:(A;;GA;;;SY)", "D:P(D;;GA;;;WD)", "D:P(A;;GA;;;BA"] {
            assert_eq!(Security::parse(sddl), Err(Status::INVALID_PARAMETER));
        }
    }
}
