//! Builds one plan that has the rows and columns of two. Reads no statistic.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::DFSchema;
use datafusion::functions_aggregate::average::Avg;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, Join, LogicalPlan, TableScan, Union, Window,
};

use crate::algebra::aggregate::{ignores_nulls, is};
use crate::algebra::expr::{self, columns, conjuncts, intern, position, subquery, substitute};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{Role, both_sides, condition, rejoin};
use crate::algebra::lineage::{group_keys, has_grouping_sets, peel};
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, exact_filters, numbered, whole_table};
use crate::algebra::sources::{can_rescan, identity};
use crate::rules::aggregation::placement::group_by;
use crate::workarounds::repeated_sorts::without_repeated_sorts;
use crate::workarounds::zoned_constants::has_zoned_constant;

/// How to get one of the original plans from the fused one.
#[derive(Debug, Clone, Default)]
pub(super) struct View {
    /// The original's columns.
    pub outputs: Vec<Expr>,
    /// The conjuncts that its rows pass and the others' rows may not. None can fail.
    pub own: Vec<Expr>,
}

impl View {
    pub fn whole(plan: &LogicalPlan) -> Self {
        Self {
            outputs: columns(plan.schema()),
            own: vec![],
        }
    }

    /// `exprs`, which are over the `original` columns, over those of the fused plan.
    fn restate(&self, exprs: &[Expr], original: &DFSchema) -> Option<Vec<Expr>> {
        let restate = |expr: &Expr| {
            let is_fixed = |node: &Expr| node.is_volatile_node() || subquery(node).is_some();
            let restated = expr::inline(expr, original, &self.outputs).ok()?;
            let grew = expr::is_large(&restated) && expr::size(&restated) > 2 * expr::size(expr);
            (!grew && !expr::any(expr, is_fixed) && !has_zoned_constant(&restated))
                .then_some(restated)
        };
        exprs.iter().map(restate).collect()
    }

    /// This view of a plan with the `original` columns, which `inner` is a view of in turn.
    pub fn through(&self, inner: &Self, original: &DFSchema) -> Option<Self> {
        Some(Self {
            outputs: inner.restate(&self.outputs, original)?,
            own: [inner.own.clone(), inner.restate(&self.own, original)?].concat(),
        })
    }
}

pub(super) struct Fused {
    pub plan: Plan,
    pub views: [View; 2],
}

impl Fused {
    /// Whether the plan has rows that one of the originals lacks.
    fn is_wider(&self) -> bool {
        self.views.iter().any(|view| !view.own.is_empty())
    }

    /// Whether nothing in the lists, one for each original, could newly fail over `schema`.
    /// It must meet the same rows, and be in both, since a join may never read one of them.
    fn can_evaluate(&self, [a, b]: [&[Expr]; 2], schema: &DFSchema) -> bool {
        let is_as_before = |expr| !self.is_wider() && a.contains(expr) && b.contains(expr);
        let is_total = |expr: &Expr| match expr {
            // The average of the longest decimals has no room for its extra digits.
            Expr::AggregateFunction(call) => {
                let result = expr.get_type(schema);
                let overflows = is::<Avg>(&call.func)
                    && !matches!(
                        result,
                        Ok(DataType::Float64 | DataType::Decimal128(..DECIMAL128_MAX_PRECISION, _))
                    );
                let mut operands = expr::children(expr).into_iter();
                ignores_nulls(&call.func) && !overflows && !operands.any(|e| may_fail(e, schema))
            }
            _ => !may_fail(expr, schema),
        };
        a.iter()
            .chain(b)
            .all(|expr| is_as_before(expr) || is_total(expr))
    }

    fn restate(&self, exprs: [&[Expr]; 2], inputs: [&Plan; 2]) -> Option<[Vec<Expr>; 2]> {
        both([0, 1].map(|i| self.views[i].restate(exprs[i], inputs[i].schema())))
    }
}

fn both<T>([a, b]: [Option<T>; 2]) -> Option<[T; 2]> {
    Some([a?, b?])
}

fn same_items(a: &[Expr], b: &[Expr]) -> bool {
    a.iter().all(|item| b.contains(item)) && b.iter().all(|item| a.contains(item))
}

/// Fuses two plans that differ at most in their columns, filters and aggregate calls.
/// The outputs of the views are plain columns.
#[recursive::recursive]
pub(super) fn fuse(plans: [&Plan; 2], names: &Names) -> Option<Fused> {
    let [(a, a_layers), (b, b_layers)] = plans.map(peel);
    let mut conditions = [vec![], vec![]];
    let mut fused = match (a.as_ref(), b.as_ref()) {
        (LogicalPlan::TableScan(a), LogicalPlan::TableScan(b)) => scans([a, b], &mut conditions),
        (LogicalPlan::Join(a), LogicalPlan::Join(b)) => joins([a, b], names),
        (LogicalPlan::Aggregate(a), LogicalPlan::Aggregate(b)) => aggregates([a, b], names),
        (LogicalPlan::Window(a), LogicalPlan::Window(b)) => windows([a, b], names),
        (LogicalPlan::Union(a), LogicalPlan::Union(b)) => unions([a, b], names),
        _ => None,
    }?;
    for (side, (core, layers)) in [(a, a_layers), (b, b_layers)].into_iter().enumerate() {
        let (view, mut below) = (&mut fused.views[side], core.schema());
        for layer in layers.into_iter().rev() {
            match layer.as_ref() {
                LogicalPlan::Projection(node) => view.outputs = view.restate(&node.expr, below)?,
                LogicalPlan::Filter(node) => {
                    conditions[side].extend(view.restate(&conjuncts(&node.predicate), below)?);
                }
                _ => {}
            }
            below = layer.schema();
        }
    }
    project(filter(fused, conditions)?, names)
}

/// Keeps the rows that pass either list of `conditions`.
fn filter(mut fused: Fused, conditions: [Vec<Expr>; 2]) -> Option<Fused> {
    let [a, b] = &conditions;
    let own = [(a, b), (b, a)].map(|(mine, theirs)| {
        let own = mine.iter().filter(|conjunct| !theirs.contains(conjunct));
        own.cloned().collect::<Vec<_>>()
    });
    for (view, own) in fused.views.iter_mut().zip(&own) {
        view.own.extend(own.iter().cloned());
    }
    if !fused.can_evaluate([a, b], fused.plan.schema()) {
        return None;
    }
    let mut tests: Vec<_> = a.iter().filter(|test| b.contains(test)).cloned().collect();
    tests.extend(both(own.map(conjunction)).and_then(disjunction));
    fused.plan = plan::filter(fused.plan, tests).ok()?;
    Some(fused)
}

/// Gives a column with a new name to each output, and to each column that a view's own
/// conjuncts test.
fn project(fused: Fused, names: &Names) -> Option<Fused> {
    let outputs = fused.views.each_ref().map(|view| view.outputs.as_slice());
    if !fused.can_evaluate(outputs, fused.plan.schema()) {
        return None;
    }
    let (prefix, mut exprs) = (format!("{}_", names.next(Label::Shared)), vec![]);
    let mut column =
        |expr: &Expr| expr::named(format!("{prefix}{}", intern(&mut exprs, expr.clone())));
    let views = fused.views.map(|View { outputs, own }| {
        let outputs = outputs.iter().map(&mut column).collect();
        let own = own.iter().map(|test| {
            expr::replace(test, |node| Ok(node.try_as_col().map(|_| column(node)))).ok()
        });
        let own = own.collect::<Option<_>>()?;
        Some(View { outputs, own })
    });
    Some(Fused {
        views: both(views)?,
        plan: plan::project(fused.plan, numbered(&prefix, exprs)).ok()?,
    })
}

/// Adds the filters that the scans apply to `conditions`.
fn scans(scans: [&TableScan; 2], conditions: &mut [Vec<Expr>; 2]) -> Option<Fused> {
    let is_plain = |scan: &&TableScan| scan.fetch.is_none() && can_rescan(scan);
    if identity(scans[0]) != identity(scans[1]) || !scans.iter().all(is_plain) {
        return None;
    }
    let plan = whole_table(scans[0]).ok()?;
    let views = [0, 1].map(|side| {
        let (scan, all) = (scans[side], View::whole(&plan));
        let table = whole_table(scan).ok()?;
        let filters: Vec<_> = exact_filters(scan).flat_map(conjuncts).collect();
        conditions[side] = all.restate(&filters, table.schema())?;
        Some(View {
            outputs: all.restate(&columns(&scan.projected_schema), table.schema())?,
            own: vec![],
        })
    });
    let views = both(views)?;
    Some(Fused { plan, views })
}

/// An input may be wider only if its rows come through the join as they are, to be tested above.
fn joins(joins: [&Join; 2], names: &Names) -> Option<Fused> {
    let kind = |join: &Join| (join.join_type, join.null_equality, join.null_aware);
    let [a, b] = joins;
    if kind(a) != kind(b) {
        return None;
    }
    let sides = [
        fuse([&a.left, &b.left], names)?,
        fuse([&a.right, &b.right], names)?,
    ];
    let roles = Role::of(a.join_type);
    let is_exact = |(side, role): (&Fused, Role)| !side.is_wider() || role.returned && !role.padded;
    // A null-aware join asks whether an input has any NULL.
    if !sides.iter().zip(roles).all(is_exact) || a.null_aware && sides.iter().any(Fused::is_wider) {
        return None;
    }
    let view = |index: usize, only_returned: bool| {
        let mut view = View::default();
        for (side, role) in sides.iter().zip(roles) {
            if role.returned || !only_returned {
                view.outputs.extend(side.views[index].outputs.clone());
                view.own.extend(side.views[index].own.clone());
            }
        }
        view
    };
    let schemas = both(joins.map(|join| both_sides(join).ok()))?;
    let [of_a, of_b] =
        both([0, 1].map(|i| view(i, false).restate(&condition(joins[i]), &schemas[i])))?;
    let values = view(0, false).outputs;
    let [left, right] = sides.each_ref().map(|side| Arc::clone(&side.plan));
    let plan = rejoin(a, left, right, |expr| {
        substitute(expr, &schemas[0], &values)
    })
    .ok()?;
    let fused = Fused {
        views: [0, 1].map(|index| view(index, true)),
        plan,
    };
    let is_same = match a.null_aware {
        true => of_a == of_b && a.on.len() == b.on.len(),
        false => same_items(&of_a, &of_b),
    };
    // A mark join has a column that is in neither input.
    let is_complete = fused.views[0].outputs.len() == a.schema.fields().len();
    let is_safe = fused.can_evaluate([&of_a, &of_b], &plan::scope(&fused.plan).ok()?);
    (is_same && is_complete && is_safe).then_some(fused)
}

/// A wider input must differ by whole groups, so its extra tests must be on the keys.
fn aggregates(nodes: [&Aggregate; 2], names: &Names) -> Option<Fused> {
    if nodes.iter().any(|node| has_grouping_sets(&node.group_expr)) {
        return None;
    }
    let inputs = nodes.map(|node| &node.input);
    let input = fuse(inputs, names)?;
    let keys = input.restate(nodes.map(group_keys).each_ref().map(Vec::as_slice), inputs)?;
    let calls = input.restate(nodes.map(|node| node.aggr_expr.as_slice()), inputs)?;
    let is_safe = |[a, b]: &[Vec<Expr>; 2]| input.can_evaluate([a, b], input.plan.schema());
    // Without keys, a FILTER guards its argument, and statistics may answer some calls.
    let fits = !keys[0].is_empty() || !input.is_wider() && same_items(&calls[0], &calls[1]);
    if !(same_items(&keys[0], &keys[1]) && is_safe(&keys) && is_safe(&calls) && fits) {
        return None;
    }
    let mut all = vec![];
    let calls = calls.map(|calls| {
        // Two names for one column may have become the same sort key.
        let index = |call| Some(intern(&mut all, without_repeated_sorts(call).ok()?.data));
        calls.into_iter().map(index).collect::<Option<Vec<_>>>()
    });
    let [Some(first), Some(second)] = calls else {
        return None;
    };
    let calls = [first, second];
    let (prefix, count) = (format!("{}_", names.next(Label::Shared)), all.len());
    let (plan, grouped) =
        group_by(Arc::clone(&input.plan), &keys[0], numbered(&prefix, all)).ok()?;
    let results = columns(plan.schema()).split_off(plan.schema().fields().len() - count);
    let key = |expr: &Expr| Some(grouped[keys[0].iter().position(|key| key == expr)?].clone());
    let on_keys = |test: &Expr| {
        let restated = expr::replace(test, |node| Ok(key(node))).ok()?;
        let is_key = |column| keys[0].contains(&Expr::Column(Clone::clone(column)));
        // Grouping merges `0.0` with `-0.0`, which a test may tell apart.
        let is_float = |node: &Expr| {
            let index = position(node, input.plan.schema());
            index.is_some_and(|i| input.plan.schema().field(i).data_type().is_floating())
        };
        (test.column_refs().into_iter().all(is_key) && !expr::any(test, is_float))
            .then_some(restated)
    };
    let views = [0, 1].map(|side| {
        let results = calls[side]
            .iter()
            .map(|index| Some(results[*index].clone()));
        Some(View {
            outputs: keys[side]
                .iter()
                .map(key)
                .chain(results)
                .collect::<Option<_>>()?,
            own: input.views[side]
                .own
                .iter()
                .map(on_keys)
                .collect::<Option<_>>()?,
        })
    });
    let views = both(views)?;
    Some(Fused { plan, views })
}

/// Both must make the same calls on the same rows.
fn windows(nodes: [&Window; 2], names: &Names) -> Option<Fused> {
    let inputs = nodes.map(|node| &node.input);
    let input = fuse(inputs, names).filter(|input| !input.is_wider())?;
    let [calls, others] = input.restate(nodes.map(|node| node.window_expr.as_slice()), inputs)?;
    if calls != others {
        return None;
    }
    let Fused { plan, mut views } = input;
    let (prefix, width) = (
        format!("{}_", names.next(Label::Shared)),
        plan.schema().fields().len(),
    );
    let window = Window::try_new(numbered(&prefix, calls), plan).ok()?;
    let results = columns(&window.schema).split_off(width);
    views
        .iter_mut()
        .for_each(|view| view.outputs.extend(results.clone()));
    let plan = Arc::new(LogicalPlan::Window(window));
    Some(Fused { plan, views })
}

/// Wider branches must all differ by the same tests, on columns that the union returns.
fn unions([a, b]: [&Union; 2], names: &Names) -> Option<Fused> {
    let pairs = a.inputs.iter().zip(&b.inputs);
    let branches = pairs.map(|(a, b)| fuse([a, b], names));
    let branches = branches.collect::<Option<Vec<_>>>()?;
    if a.inputs.len() != b.inputs.len() {
        return None;
    }
    // Each column of the fused union, as its value in each branch.
    let (prefix, mut all) = (format!("{}_", names.next(Label::Shared)), vec![]);
    let column = |index: usize| expr::named(format!("{prefix}{index}"));
    let outputs = [0, 1].map(|side| {
        let values = |position: usize| {
            let outputs = branches.iter().map(|branch| &branch.views[side].outputs);
            outputs
                .map(|outputs| outputs.get(position).cloned())
                .collect::<Option<Vec<_>>>()
        };
        let positions = 0..[a, b][side].schema.fields().len();
        let outputs = positions.map(|position| Some(column(intern(&mut all, values(position)?))));
        outputs.collect::<Option<Vec<_>>>()
    });
    let own = |side: usize| {
        let mut each = branches.iter().enumerate().map(|(index, branch)| {
            let returned = |node: &Expr| all.iter().position(|values| values[index] == *node);
            let restate = |test: &Expr| {
                let is_lost = |node: &Expr| node.try_as_col().is_some() && returned(node).is_none();
                let restated = expr::replace(test, |node| Ok(returned(node).map(column)));
                restated.ok().filter(|_| !expr::any(test, is_lost))
            };
            branch.views[side]
                .own
                .iter()
                .map(restate)
                .collect::<Option<Vec<_>>>()
        });
        let first = each.next()??;
        each.all(|own| own.is_some_and(|own| same_items(&own, &first)))
            .then_some(first)
    };
    let ([first, second], [own_a, own_b]) = (both(outputs)?, both([own(0), own(1)])?);
    let parts = branches.iter().enumerate().map(|(index, branch)| {
        let values = all.iter().map(|values| values[index].clone());
        plan::project(Arc::clone(&branch.plan), numbered(&prefix, values)).ok()
    });
    let union = Union::try_new(parts.collect::<Option<_>>()?).ok()?;
    Some(Fused {
        plan: Arc::new(LogicalPlan::Union(union)),
        views: [(first, own_a), (second, own_b)].map(|(outputs, own)| View { outputs, own }),
    })
}
