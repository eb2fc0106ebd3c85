//! Splits text into records. The usual CSV readers let a quote that is never closed swallow the
//! rest of the file, and this one reports it.

use std::borrow::Cow;

use crate::error::{Error, Result};

pub struct Field<'a> {
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

impl Field<'_> {
    pub fn is_blank(&self) -> bool {
        !self.is_quoted && self.text.trim().is_empty()
    }
}

pub struct Record<'a> {
    /// The line on which the record starts.
    pub line: usize,
    pub fields: Vec<Field<'a>>,
}

impl Record<'_> {
    pub fn is_blank(&self) -> bool {
        self.fields.iter().all(Field::is_blank)
    }
}

pub struct Records<'a> {
    rest: &'a str,
    delimiter: char,
    line: usize,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: char) -> Self {
        Self {
            rest: text,
            delimiter,
            line: 1,
        }
    }

    fn record(&mut self) -> Result<Record<'a>> {
        let line = self.line;
        let mut fields = vec![self.field()?];
        while let Some(rest) = self.rest.strip_prefix(self.delimiter) {
            self.rest = rest;
            fields.push(self.field()?);
        }
        // Python on Windows doubles the carriage return.
        let mut line_ends = ["\n", "\r\n", "\r\r\n", "\r"].into_iter();
        let rest = line_ends.find_map(|end| self.rest.strip_prefix(end));
        self.rest = rest.unwrap_or_default();
        self.line += 1;
        Ok(Record { line, fields })
    }

    fn field(&mut self) -> Result<Field<'a>> {
        let ends = [self.delimiter, '\n', '\r'];
        let Some(inside) = self.rest.trim_start_matches(' ').strip_prefix('"') else {
            let end = self.rest.find(ends).unwrap_or(self.rest.len());
            let (text, rest) = self.rest.split_at(end);
            self.rest = rest;
            return Ok(Field {
                text: text.into(),
                is_quoted: false,
            });
        };

        let fault = |cause| Error::at(format_args!("line {}", self.line), cause);
        let end = closing_quote(inside).ok_or_else(|| fault("a quote is never closed"))?;
        let (text, rest) = (&inside[..end], inside[end + 1..].trim_start_matches(' '));
        if !rest.is_empty() && !rest.starts_with(ends) {
            return Err(fault(
                "text follows a closing quote; inside quotes, write a quote twice",
            ));
        }
        self.rest = rest;
        self.line += text.matches('\n').count();
        Ok(Field {
            text: match text.contains('"') {
                true => text.replace("\"\"", "\"").into(),
                false => text.into(),
            },
            is_quoted: true,
        })
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        Some(self.record().inspect_err(|_| self.rest = ""))
    }
}

/// The position of the first quote that is not doubled.
fn closing_quote(text: &str) -> Option<usize> {
    let mut start = 0;
    loop {
        let quote = start + text[start..].find('"')?;
        if !text[quote + 1..].starts_with('"') {
            return Some(quote);
        }
        start = quote + 2;
    }
}
