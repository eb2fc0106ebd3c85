//! Recognizes the Unicode encodings that editors and spreadsheets save.

use std::borrow::Cow;

use crate::error::{Error, Result};

/// Decodes UTF-8, UTF-16 or UTF-32, and keeps any byte-order mark. Gives `None` for a legacy code
/// page, which does not say which one it is.
pub fn unicode(bytes: &[u8]) -> Result<Option<Cow<'_, str>>> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes)?,
        // Without a byte-order mark, the zero byte of the first character shows the order.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => return Ok(str::from_utf8(bytes).ok().map(Cow::Borrowed)),
    };
    Ok(Some(Cow::Owned(text)))
}

/// The number of the line on which `text` ends, whichever line ends it has.
pub fn last_line(text: &str) -> usize {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    1 + text.matches(line_end).count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| Error::new("damaged UTF-16 text"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units
        .iter()
        .map(|&bytes| char::from_u32(unit(bytes)))
        .collect();
    text.filter(|_| rest.is_empty())
        .ok_or_else(|| Error::new("damaged UTF-32 text"))
}
