//! The little that the setup commands read from an INF.

use readahead_protocol::{filter, testdev};

/// What a package installs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// The filter's service, on no device.
    Filter,
    /// The filter, on the devices that it lists. Version 0.1 installed it so.
    Extension,
    TestDevice,
    #[default]
    Other,
}

/// `DriverVer`, in the order in which Windows compares it. stampinf puts in the time of the build.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    year_month_day: [u32; 3],
    number: [u32; 4],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Inf {
    pub role: Role,
    pub version: Version,
}

impl Inf {
    /// An INF is in UTF-16 with a byte order mark, or else in a code page that contains ASCII.
    pub fn parse(bytes: &[u8]) -> Self {
        let text = match bytes.strip_prefix(b"\xFF\xFE") {
            Some(wide) => {
                let units = wide.as_chunks().0.iter().copied().map(u16::from_le_bytes);
                String::from_utf16_lossy(&units.collect::<Vec<u16>>())
            }
            None => String::from_utf8_lossy(bytes).into_owned(),
        };
        let text = text.to_ascii_lowercase();
        let values = |key: &'static str| {
            let entries = text
                .lines()
                .filter_map(|line| line.split(';').next()?.split_once('='));
            entries.filter_map(move |(name, value)| (name.trim() == key).then_some(value.trim()))
        };
        let adds = |service: &str| {
            values("addservice")
                .any(|value| value.split(',').next().map(str::trim) == Some(service))
        };
        let role = match (adds(filter::SERVICE), adds(testdev::SERVICE)) {
            (true, _) if values("addfilter").next().is_some() => Role::Extension,
            (true, _) => Role::Filter,
            (false, true) => Role::TestDevice,
            (false, false) => Role::Other,
        };
        let version = values("driverver")
            .next()
            .map(Version::parse)
            .unwrap_or_default();
        Self { role, version }
    }
}

impl Version {
    /// `mm/dd/yyyy,w.x.y.z`.
    fn parse(text: &str) -> Self {
        let mut fields = text.split(['/', '-', ',', '.']);
        let [month, day, year, number @ ..] = [(); 7].map(|()| {
            fields
                .next()
                .and_then(|it| it.trim().parse().ok())
                .unwrap_or(0)
        });
        Self {
            year_month_day: [year, month, day],
            number,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_date_counts_before_the_number() {
        let rising = [
            "12/31/2025,23.59.59.999",
            "01/02/2026,9.5.0.0",
            "01/02/2026, 10.0.0.0",
        ];
        assert!(rising.map(Version::parse).is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_role_is_read_in_either_encoding_and_not_from_comments() {
        let text =
            "DriverVer = 01/02/2026,1.0\r\nAddService = ReadAhead,, S\r\n; AddFilter = x\r\n";
        let wide: Vec<u8> = format!("\u{FEFF}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for bytes in [text.as_bytes(), &wide] {
            let inf = Inf::parse(bytes);
            assert_eq!(
                (inf.role, inf.version),
                (Role::Filter, Version::parse("1/2/2026,1"))
            );
        }
        assert_eq!(
            Inf::parse(text.replace("; ", "").as_bytes()).role,
            Role::Extension
        );
        assert_eq!(Inf::parse(b"AddService = readahead2").role, Role::Other);
    }
}
