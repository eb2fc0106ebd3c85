//! Applies a check to rows by their keys: once for each value, and only while it drops enough.

use std::sync::Arc;

use datafusion::arrow::array::new_null_array;
use datafusion::common::Result;

use super::values::Values;
use crate::physical::sideways::Check;

/// An estimate of the share of passing rows from which a check costs more than it spares.
const MOST_PASSING: f64 = 0.8;
/// Such a check then sits out this many windows, since the rows may change.
const REST: usize = 15;

pub(super) struct Screen {
    pub check: Check,
    /// The share of its last window that passed.
    pub passing: f64,
    resting: usize,
    /// The values that it last met, and whether each key passes. `None` is all of them.
    verdicts: Option<(Arc<Values>, Option<Vec<bool>>)>,
}

impl Screen {
    pub fn new(check: Check) -> Self {
        Self {
            check,
            passing: 0.0,
            resting: 0,
            verdicts: None,
        }
    }

    /// Whether to apply it to the next window.
    pub fn is_due(&mut self) -> bool {
        let rest = self.resting.checked_sub(1);
        self.resting = rest.unwrap_or(0);
        rest.is_none() && self.check.is_ready()
    }

    /// The places among `keys` that pass, unless those are nearly all.
    pub fn apply(&mut self, keys: &[u32], values: &Arc<Values>) -> Option<Vec<u32>> {
        if !(self.verdicts.as_ref()).is_some_and(|(old, _)| Arc::ptr_eq(old, values)) {
            // The value that a check fails on may be in no row that the query keeps.
            let verdicts = self.judge(values).ok().filter(|all| all.contains(&false));
            self.verdicts = Some((Arc::clone(values), verdicts));
        }
        let verdicts = self.verdicts.as_ref().and_then(|(_, all)| all.as_deref());
        let places = verdicts.map(|verdicts| passing(keys, verdicts));
        self.passing = places.as_ref().map_or(keys.len(), Vec::len) as f64 / keys.len() as f64;
        if self.passing > MOST_PASSING {
            self.resting = REST;
        }
        places.filter(|_| self.resting == 0)
    }

    fn judge(&self, values: &Values) -> Result<Vec<bool>> {
        let all = values.all();
        let mut verdicts = self.check.passes(&all)?;
        verdicts.extend(self.check.passes(&new_null_array(all.data_type(), 1))?);
        Ok(verdicts)
    }
}

fn passing(keys: &[u32], verdicts: &[bool]) -> Vec<u32> {
    let (mut places, mut count) = (vec![0; keys.len()], 0);
    for (key, place) in keys.iter().zip(0..) {
        places[count] = place;
        count += usize::from(verdicts[*key as usize]);
    }
    places.truncate(count);
    places
}
