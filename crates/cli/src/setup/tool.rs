//! Command lines for the system's tools.

use std::ffi::OsString;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Certutil,
    Pnputil,
    Verifier,
    /// This program, run again.
    Readaheadctl,
}

impl Program {
    pub fn name(self) -> &'static str {
        match self {
            Self::Certutil => "certutil",
            Self::Pnputil => "pnputil",
            Self::Verifier => "verifier",
            Self::Readaheadctl => "readaheadctl",
        }
    }

    pub fn with(self, arguments: &[&str]) -> Tool {
        Tool {
            program: self,
            arguments: arguments.iter().map(OsString::from).collect(),
        }
    }
}

/// A program and its arguments. It is run with no shell, and shown as cmd.exe would need it typed.
pub struct Tool {
    pub program: Program,
    pub arguments: Vec<OsString>,
}

impl Tool {
    pub fn and(mut self, argument: impl Into<OsString>) -> Self {
        self.arguments.push(argument.into());
        self
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.program.name())?;
        let mut arguments = self.arguments.iter();
        arguments.try_for_each(|each| write!(formatter, " {}", quoted(&each.to_string_lossy())))
    }
}

/// `text` as one argument at a cmd.exe prompt, which expands `%` even between quotes.
pub fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || r"/\.:_-".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.into();
    }
    let pieces = text.split('%').map(|piece| {
        // A backslash just before a quote would escape it.
        let backslashes = &piece[piece.trim_end_matches('\\').len()..];
        format!("\"{piece}{backslashes}\"")
    });
    pieces.collect::<Vec<_>>().join("^%")
}

#[cfg(test)]
mod tests {
    use super::quoted;

    #[test]
    fn text_stays_one_argument() {
        assert_eq!(quoted(r"C:\a\b.inf"), r"C:\a\b.inf");
        assert_eq!(quoted(""), r#""""#);
        assert_eq!(quoted(r"C:\Zoë & co\b.inf"), r#""C:\Zoë & co\b.inf""#);
        assert_eq!(quoted(r"a\%PATH%b"), r#""a\\"^%"PATH"^%"b""#);
    }
}
