//! The values that aggregate calls give, so that a HAVING can be estimated.

use datafusion::common::DFSchema;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, Operator};

use super::estimate::Estimate;
use crate::algebra::aggregate::is;
use crate::statistics::Profile;

/// Real totals have longer tails than a normal distribution, so no test is believed to
/// keep less than this.
const LEAST_SHARE: f64 = 1e-4;

impl Estimate {
    /// The mean and the variance of `call`, over these rows in so many `groups`.
    pub(super) fn bell(&self, call: &Expr, groups: f64, schema: &DFSchema) -> Option<(f64, f64)> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = unaliased(call) else {
            return None;
        };
        let ([argument], false, None) = (&params.args[..], params.distinct, &params.filter) else {
            return None;
        };
        // Each group has a first row, and the others fall at random.
        let rows = (self.rows / groups).max(1.0);
        if is::<Count>(func) {
            let counted = 1.0 - self.at(argument, schema).map_or(0.0, |c| c.profile.nulls);
            return Some((rows * counted, (rows - counted) * counted));
        }
        let moments = || {
            let origin = self.origin(argument, schema)?;
            let scan = Some(&self.relations[origin.relation]);
            let scan = scan.filter(|scan| scan.table.sample.covers(&origin.expr))?;
            scan.selection.as_ref()?.moments(&origin.expr)
        };
        if is::<Sum>(func) {
            let (mean, variance) = moments()?;
            Some((rows * mean, rows * variance + (rows - 1.0) * mean * mean))
        } else if is::<Avg>(func) {
            moments().map(|(mean, variance)| (mean, variance / rows))
        } else if is::<Min>(func) || is::<Max>(func) {
            // Evenly spread values lie within √3 deviations of the mean. In groups of random
            // size, the gap from the extreme to that end is about as uncertain as it is wide.
            let (mean, variance) = moments()?;
            let half = (3.0 * variance).sqrt();
            let gap = 2.0 * half / (rows + 1.0 / rows);
            let (reach, spread) = (half - gap, variance.min(gap * gap));
            Some((
                if is::<Min>(func) {
                    mean - reach
                } else {
                    mean + reach
                },
                spread,
            ))
        } else {
            None
        }
    }
}

fn unaliased(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => &alias.expr,
        _ => expr,
    }
}

/// The share of the values of `profile` for which `value <op> bound` holds, if it has a bell.
pub(super) fn share(profile: &Profile, op: Operator, bound: f64) -> Option<f64> {
    let (mean, variance) = profile.bell?;
    // A logistic fit to the normal distribution.
    let below = |point: f64| {
        let z = ((point - mean) / variance.sqrt().max(1e-9)).clamp(-8.0, 8.0);
        1.0 / (1.0 + (-1.5976 * z - 0.07056 * z.powi(3)).exp())
    };
    let half = if profile.discrete { 0.5 } else { 0.0 };
    let (under, up_to) = (below(bound - half), below(bound + half));
    let share = match op {
        Operator::Lt => under,
        Operator::LtEq => up_to,
        Operator::Gt => 1.0 - up_to,
        Operator::GtEq => 1.0 - under,
        Operator::Eq if profile.discrete => up_to - under,
        _ => return None,
    };
    Some(share.max(LEAST_SHARE))
}
