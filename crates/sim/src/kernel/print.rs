//! `DbgPrint`'s formatting.

use super::layout::{Field, UnicodeString};
use crate::abi::Args;

/// `DbgPrint` passes on no more than this.
const LONGEST_MESSAGE: usize = 512;

/// The units of a terminated string.
fn units<T: Copy + Default + PartialEq>(address: u64, most: usize) -> Vec<T> {
    let all =
        (0..most).map(|index| Field::<T>::at(address + (index * size_of::<T>()) as u64).get());
    all.take_while(|unit| *unit != T::default()).collect()
}

fn narrow(address: u64, most: usize) -> String {
    String::from_utf8_lossy(&units(address, most)).into_owned()
}

pub fn format(template: u64, args: Args) -> String {
    let template = narrow(template, LONGEST_MESSAGE);
    let mut args = (0..).map(|index| args.get(index));
    let mut next = || args.next().unwrap_or_default();
    let mut text = String::new();
    let mut rest = template.as_str();
    while let Some((literal, after)) = rest.split_once('%') {
        text.push_str(literal);
        let Some(end) = after.find(|letter| "%cdiuxXpsSZ".contains(letter)) else {
            return text + "%" + after;
        };
        text.push_str(&convert(&after[..end], after.as_bytes()[end], &mut next));
        rest = &after[end + 1..];
    }
    text + rest
}

/// One conversion; `options` is what stands between the `%` and its letter.
fn convert(options: &str, letter: u8, next: &mut impl FnMut() -> u64) -> String {
    if letter == b'%' {
        return "%".to_owned();
    }
    let (layout, size) =
        options.split_at(options.find(char::is_alphabetic).unwrap_or(options.len()));
    let (width, precision) = layout
        .split_once('.')
        .map_or((layout, None), |(width, precision)| {
            (width, Some(precision))
        });
    let mut number = |digits: &str| match digits.trim_start_matches(['-', '+', '#', ' ']) {
        "*" => (next() as u32 as usize).min(LONGEST_MESSAGE),
        digits => digits.parse().unwrap_or(0).min(LONGEST_MESSAGE),
    };
    let columns = number(width);
    let most = precision.map_or(LONGEST_MESSAGE, number);
    let raw = next();
    let is_64_bit = matches!(size, "ll" | "I64" | "I" | "z");
    let unsigned = if is_64_bit {
        raw
    } else {
        u64::from(raw as u32)
    };
    let text = match letter {
        b'c' => char::from(raw as u8).to_string(),
        b'd' | b'i' if is_64_bit => (raw as i64).to_string(),
        b'd' | b'i' => (raw as i32).to_string(),
        b'u' => unsigned.to_string(),
        b'x' => format!("{unsigned:x}"),
        b'X' => format!("{unsigned:X}"),
        b'p' => format!("{raw:016X}"),
        _ if raw == 0 => "(null)".to_owned(),
        b'Z' if size == "w" => UnicodeString(raw).text(),
        b'Z' => narrow(
            UnicodeString(raw).buffer().get(),
            UnicodeString(raw).length().get().into(),
        ),
        b's' if size.is_empty() => narrow(raw, most),
        _ => String::from_utf16_lossy(&units(raw, most)),
    };
    match width.as_bytes().first() {
        Some(b'-') => format!("{text:<columns$}"),
        Some(b'0') => format!("{text:0>columns$}"),
        _ => format!("{text:>columns$}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats_the_common_conversions() {
        let wide: Vec<u16> = "wide\0".encode_utf16().collect();
        let args = [
            c"text".as_ptr() as u64,
            -7_i64 as u64,
            0xAB,
            1 << 40,
            2,
            c"cut".as_ptr() as u64,
            wide.as_ptr() as u64,
        ];
        let template = c"%s %d %08X %I64u %.*s %ws 100%%";
        let text = format(template.as_ptr() as u64, Args(args.as_ptr() as u64));
        assert_eq!(text, "text -7 000000AB 1099511627776 cu wide 100%");
    }
}
