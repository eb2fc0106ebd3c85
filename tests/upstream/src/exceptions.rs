//! The checked-in list of records that are not run, or that may differ from stock.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The file or record is not run.
    Skip,
    /// The record passes on stock and fails with the rules.
    Differs,
}

#[derive(Debug)]
pub struct Entry {
    kind: Kind,
    /// `file.slt` or `file.slt:line`.
    pub place: String,
    used: AtomicBool,
}

impl Entry {
    pub fn file(&self) -> &str {
        self.place
            .split_once(':')
            .map_or(&self.place, |(file, _)| file)
    }
}

#[derive(Debug)]
pub struct Exceptions(Vec<Entry>);

impl Exceptions {
    pub fn parse(text: &str) -> Result<Self> {
        let lines = text
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'));
        let entry = |line: &str| {
            let (kind, place) = match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["skip", place, _reason, ..] => (Kind::Skip, place),
                ["differs", place, _reason, ..] => (Kind::Differs, place),
                _ => return Err(format!("expected `skip|differs PLACE REASON`: {line}").into()),
            };
            Ok(Entry {
                kind,
                place: place.to_string(),
                used: AtomicBool::new(false),
            })
        };
        lines.map(entry).collect::<Result<_>>().map(Self)
    }

    /// Whether `place` is listed as `kind`. If so, its entry counts as used.
    pub fn claim(&self, kind: Kind, place: &str) -> bool {
        let entry = self.0.iter().find(|e| e.kind == kind && e.place == place);
        entry
            .inspect(|e| e.used.store(true, Ordering::Relaxed))
            .is_some()
    }

    pub fn unused(&self) -> impl Iterator<Item = &Entry> {
        self.0
            .iter()
            .filter(|entry| !entry.used.load(Ordering::Relaxed))
    }
}
