//! Keeps sampled tables under a memory cap.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;

use super::table::Table;

/// For this long after a sample has failed, queries do not wait for another.
const PAUSE: Duration = Duration::from_secs(60);

/// Tables by version: a hash of what they were read from. Changed data has a new
/// version, so nothing is invalidated, and the least recently used tables go.
#[derive(Debug, Default)]
pub(super) struct Cache {
    entries: Mutex<Entries>,
    /// When the sampling of each version last failed.
    failures: Mutex<HashMap<u64, Instant>>,
    turns: Mutex<HashMap<u64, Weak<AsyncMutex<()>>>>,
}

#[derive(Debug, Default)]
struct Entries {
    tables: HashMap<u64, Entry>,
    bytes: usize,
    clock: u64,
}

#[derive(Debug)]
struct Entry {
    table: Arc<Table>,
    bytes: usize,
    used: u64,
}

impl Cache {
    pub fn get(&self, version: u64) -> Option<Arc<Table>> {
        let entries = &mut *self.entries.lock();
        let entry = entries.tables.get_mut(&version)?;
        entries.clock += 1;
        entry.used = entries.clock;
        Some(Arc::clone(&entry.table))
    }

    pub fn put(&self, table: Table, cap: usize) -> Arc<Table> {
        let (bytes, table) = (table.bytes(), Arc::new(table));
        let entries = &mut *self.entries.lock();
        entries.remove(table.version);
        if bytes <= cap {
            entries.clock += 1;
            entries.bytes += bytes;
            let entry = Entry {
                table: Arc::clone(&table),
                bytes,
                used: entries.clock,
            };
            entries.tables.insert(table.version, entry);
        }
        while entries.bytes > cap
            && let Some((&oldest, _)) = entries.tables.iter().min_by_key(|(_, entry)| entry.used)
        {
            entries.remove(oldest);
        }
        table
    }

    pub fn note_failure(&self, version: u64) {
        self.failures.lock().insert(version, Instant::now());
    }

    pub fn has_failed(&self, version: u64) -> bool {
        let mut failures = self.failures.lock();
        failures.retain(|_, when| when.elapsed() < PAUSE);
        failures.contains_key(&version)
    }

    /// The lock that lets one query at a time read `version`, so that the others
    /// find its result. If that query is cancelled, the next takes over.
    pub fn turn(&self, version: u64) -> Arc<AsyncMutex<()>> {
        let mut turns = self.turns.lock();
        turns.retain(|_, turn| turn.strong_count() > 0);
        turns
            .get(&version)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let turn = Arc::default();
                turns.insert(version, Arc::downgrade(&turn));
                turn
            })
    }
}

impl Entries {
    fn remove(&mut self, version: u64) {
        self.bytes -= self.tables.remove(&version).map_or(0, |entry| entry.bytes);
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::Schema;
    use datafusion::common::Statistics;

    use super::*;

    fn table(version: u64) -> Table {
        let schema = Arc::new(Schema::empty());
        let mut table =
            Table::declared(Arc::clone(&schema), 1.0, &Statistics::new_unknown(&schema));
        table.version = version;
        table
    }

    #[test]
    fn evicts_the_least_recently_used_at_the_cap() {
        let (cache, cap) = (Cache::default(), 2 * table(0).bytes());
        cache.put(table(1), cap);
        cache.put(table(2), cap);
        cache.get(1);
        cache.put(table(3), cap);
        assert_eq!(
            [1, 2, 3].map(|v| cache.get(v).is_some()),
            [true, false, true]
        );
    }
}
