//! From the bytes that an editor saved to text with `\n` line ends.

use super::split::first_line_with;
use crate::error::{Error, Result};
use crate::text::unicode;

/// Decodes UTF-8, UTF-16 or UTF-32. A legacy code page does not say which one it is, so its
/// characters are accepted in comments only, where a wrong guess cannot change a query.
pub fn decode(bytes: &[u8]) -> Result<String> {
    match unicode(bytes)? {
        Some(text) => Ok(tidy(&text)),
        None => legacy(bytes),
    }
}

fn legacy(bytes: &[u8]) -> Result<String> {
    let text = tidy(&String::from_utf8_lossy(bytes));
    match first_line_with(&text, char::REPLACEMENT_CHARACTER) {
        Some(line) => Err(Error::new(format_args!(
            "line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8"
        ))),
        None => Ok(text),
    }
}

/// Evens out line ends, and drops the DOS end-of-file mark and byte-order marks, which also
/// appear at the start of later lines when files have been concatenated.
fn tidy(text: &str) -> String {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    text.trim_end_matches(['\u{1A}', '\0'])
        .split(line_end)
        .map(|line| line.trim_start_matches('\u{FEFF}').trim_end_matches('\r'))
        .collect::<Vec<_>>()
        .join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const SQL: &str = "-- Zoë's query\nSELECT 'é😀';\n";

    #[test]
    fn reads_unicode_with_or_without_a_mark() {
        for text in [SQL.to_owned(), format!("\u{FEFF}{SQL}")] {
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), SQL);
            }
        }
        let marked = format!("\u{FEFF}{SQL}");
        let wide: Vec<_> = marked
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect();
        assert_eq!(decode(&wide).unwrap(), SQL);
    }

    #[test]
    fn evens_out_line_ends() {
        for line_end in ["\r\n", "\r", "\r\r\n"] {
            assert_eq!(decode(SQL.replace('\n', line_end).as_bytes()).unwrap(), SQL);
        }
    }

    #[test]
    fn drops_the_marks_of_concatenated_files() {
        let text = format!("\u{FEFF}{SQL}\u{FEFF}{SQL}\u{1A}");
        assert_eq!(decode(text.as_bytes()).unwrap(), SQL.repeat(2));
    }

    #[test]
    fn accepts_a_code_page_in_comments_only() {
        assert!(
            decode(b"-- caf\xE9\nSELECT 1")
                .unwrap()
                .ends_with("\nSELECT 1")
        );
        let error = decode(b"-- caf\xE9\nSELECT\n'caf\xE9'").unwrap_err();
        assert!(
            error.to_string().starts_with("line 3 is not UTF-8"),
            "{error}"
        );
    }

    #[test]
    fn rejects_truncated_utf16() {
        let error = decode(b"\xFF\xFES\0E").unwrap_err();
        assert_eq!(error.to_string(), "damaged UTF-16 text");
    }
}
