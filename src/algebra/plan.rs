//! Small tools for reading and building plans.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, NullEquality, Result, internal_err};
use datafusion::logical_expr::expr::Alias;
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, Filter, Join, JoinConstraint, JoinType, LogicalPlan,
    Operator, Projection, SubqueryAlias, WriteOp, binary_expr,
};

use super::aggregate::ignores_nulls;
use super::expr::{self, conjuncts, is_within, operands};

/// A shared plan.
pub(crate) type Plan = Arc<LogicalPlan>;

/// Remembers a value for each shared plan, by its address.
pub(crate) struct PerPlan<T> {
    /// The plan is held so that no other can take its address.
    values: RefCell<HashMap<usize, (Plan, Rc<T>)>>,
}

impl<T> PerPlan<T> {
    pub fn new() -> Self {
        Self {
            values: RefCell::default(),
        }
    }

    pub fn get(&self, plan: &Plan, compute: impl FnOnce() -> T) -> Rc<T> {
        let address = Arc::as_ptr(plan).addr();
        if let Some((_, value)) = self.values.borrow().get(&address) {
            return Rc::clone(value);
        }
        let value = Rc::new(compute());
        self.values
            .borrow_mut()
            .insert(address, (Arc::clone(plan), Rc::clone(&value)));
        value
    }
}

/// Calls `visit` on each node of `plan`, those of its subqueries too.
pub(crate) fn for_each_node(plan: &LogicalPlan, mut visit: impl FnMut(&LogicalPlan)) {
    any_node(plan, |node| {
        visit(node);
        false
    });
}

/// Whether `test` holds for any node of `plan`, those of its subqueries too.
pub(crate) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let walked = plan.apply_with_subqueries(|node| Ok(stop_if(test(node))));
    !matches!(walked, Ok(TreeNodeRecursion::Continue))
}

/// Whether `test` holds for any expression, at any depth, of the node `plan`.
pub(crate) fn any_expr(plan: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let walked = plan.apply_expressions(|expr| Ok(stop_if(expr::any(expr, &mut test))));
    !matches!(walked, Ok(TreeNodeRecursion::Continue))
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    match found {
        true => TreeNodeRecursion::Stop,
        false => TreeNodeRecursion::Continue,
    }
}

/// The inputs of a relational node, as the pointers that estimates are cached by.
pub(crate) fn inputs(plan: &LogicalPlan) -> Vec<Plan> {
    match plan {
        LogicalPlan::Projection(Projection { input, .. })
        | LogicalPlan::Filter(Filter { input, .. })
        | LogicalPlan::Aggregate(Aggregate { input, .. })
        | LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => vec![Arc::clone(input)],
        LogicalPlan::Window(window) => vec![Arc::clone(&window.input)],
        LogicalPlan::Sort(sort) => vec![Arc::clone(&sort.input)],
        LogicalPlan::Limit(limit) => vec![Arc::clone(&limit.input)],
        LogicalPlan::Join(join) => vec![Arc::clone(&join.left), Arc::clone(&join.right)],
        LogicalPlan::Union(union) => union.inputs.clone(),
        _ => plan.inputs().into_iter().cloned().map(Arc::new).collect(),
    }
}

/// The node `plan` over other inputs that have the same columns.
pub(crate) fn with_inputs(plan: &LogicalPlan, inputs: Vec<Plan>) -> Result<Plan> {
    let mut node = plan.clone();
    match (&mut node, inputs.as_slice()) {
        (LogicalPlan::Join(join), [left, right]) => {
            (join.left, join.right) = (Arc::clone(left), Arc::clone(right));
        }
        _ => {
            let mut inputs = inputs.into_iter().map(Arc::unwrap_or_clone);
            node = node
                .map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?
                .data;
        }
    }
    Ok(Arc::new(node))
}

/// The names of the tables that `plan` reads, for explanations.
pub(crate) fn tables(plan: &LogicalPlan) -> Vec<String> {
    let mut names = vec![];
    for_each_node(plan, |node| {
        if let LogicalPlan::TableScan(scan) = node {
            names.push(scan.table_name.to_string());
        }
    });
    names
}

/// Whether `plan` updates or deletes rows. DataFusion finds those rows by collecting the
/// filters on the table from the plan, and ignores the rest of its shape.
pub(crate) fn changes_rows(plan: &LogicalPlan) -> bool {
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Dml(dml) if !matches!(dml.op, WriteOp::Insert(_) | WriteOp::Ctas)),
    )
}

/// Whether two runs of `plan` are sure to give the same rows.
pub(crate) fn is_repeatable(plan: &LogicalPlan) -> bool {
    !any_node(plan, |node| match node {
        LogicalPlan::Sort(sort) if sort.fetch.is_some() => true,
        LogicalPlan::TableScan(scan) if scan.fetch.is_some() => true,
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Extension(_) => true,
        LogicalPlan::Distinct(Distinct::On(_)) => true,
        // The order of rows decides `first_value`, and the last digits of a float total.
        LogicalPlan::Aggregate(aggregate)
            if !aggregate
                .aggr_expr
                .iter()
                .all(|call| is_exact(call, aggregate.input.schema())) =>
        {
            true
        }
        _ => any_expr(node, Expr::is_volatile_node),
    })
}

fn is_exact(call: &Expr, schema: &DFSchema) -> bool {
    let is_unknown =
        |node: &Expr| matches!(node, Expr::AggregateFunction(f) if !ignores_nulls(&f.func));
    !expr::any(call, is_unknown)
        && call
            .get_type(schema)
            .is_ok_and(|data_type| !data_type.is_floating())
}

/// Whether the rows of `plan` come in an order that a join on top would lose.
pub(crate) fn is_sorted(mut plan: &LogicalPlan) -> bool {
    loop {
        plan = match plan {
            LogicalPlan::Projection(Projection { input, .. })
            | LogicalPlan::Filter(Filter { input, .. })
            | LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => input,
            LogicalPlan::Limit(limit) => &limit.input,
            _ => return matches!(plan, LogicalPlan::Sort(_)),
        }
    }
}

pub(crate) fn project(input: Plan, exprs: Vec<Expr>) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(
        exprs, input,
    )?)))
}

/// `input` under all of `predicates`, of which there may be none.
pub(crate) fn filter(input: Plan, predicates: Vec<Expr>) -> Result<Plan> {
    Ok(match conjunction(predicates) {
        Some(predicate) => Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, input)?)),
        None => input,
    })
}

pub(crate) fn aggregate(input: Plan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::Aggregate(Aggregate::try_new(
        input, keys, calls,
    )?)))
}

pub(crate) fn alias(input: Plan, name: &str) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::SubqueryAlias(
        SubqueryAlias::try_new(input, name)?,
    )))
}

/// `exprs` named `{prefix}0`, `{prefix}1` and so on.
pub(crate) fn numbered(prefix: &str, exprs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    let exprs = exprs.into_iter().enumerate();
    exprs
        .map(|(i, expr)| expr.unalias().alias(format!("{prefix}{i}")))
        .collect()
}

/// Projects `exprs` under the names of `schema`.
pub(crate) fn rename(input: Plan, exprs: Vec<Expr>, schema: &DFSchema) -> Result<Plan> {
    let exprs = exprs
        .into_iter()
        .zip(schema.iter())
        .map(|(expr, (qualifier, field))| match expr.unalias() {
            Expr::Column(c) if c.relation.as_ref() == qualifier && c.name == *field.name() => {
                Expr::Column(c)
            }
            expr => Expr::Alias(Alias::new(expr, qualifier.cloned(), field.name())),
        });
    project(input, exprs.collect())
}

/// Projects `exprs` so that the result can stand in for the plan that had `schema`.
/// Fails if a type changed or a column became nullable, which would make the
/// schemas of that plan's parents untrue.
pub(crate) fn stand_in(input: Plan, exprs: Vec<Expr>, schema: &DFSchema) -> Result<Plan> {
    let plan = rename(input, exprs, schema)?;
    let (new, old) = (plan.schema().fields(), schema.fields());
    let fits = new.len() == old.len()
        && new.iter().zip(old).all(|(new, old)| {
            new.data_type() == old.data_type() && (old.is_nullable() || !new.is_nullable())
        });
    match fits {
        true => Ok(plan),
        false => internal_err!("a rewrite changed the schema from {old:?} to {new:?}"),
    }
}

/// The conjuncts of a join's condition, its keys included.
pub(crate) fn condition(join: &Join) -> Vec<Expr> {
    let keys = join
        .on
        .iter()
        .map(|(l, r)| equal(l.clone(), r.clone(), join.null_equality));
    keys.chain(join.filter.iter().flat_map(conjuncts)).collect()
}

/// The test that a join with these `nulls` applies to a pair of keys.
pub(crate) fn equal(left: Expr, right: Expr, nulls: NullEquality) -> Expr {
    binary_expr(left, key_operator(nulls), right)
}

pub(crate) fn key_operator(nulls: NullEquality) -> Operator {
    match nulls {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    }
}

/// The columns that a join's condition can use.
pub(crate) fn both_sides(join: &Join) -> Result<DFSchema> {
    side_by_side([join.left.schema().as_ref(), join.right.schema().as_ref()])
}

/// The columns of several schemas, in order.
pub(crate) fn side_by_side<'a>(
    schemas: impl IntoIterator<Item = &'a DFSchema>,
) -> Result<DFSchema> {
    let fields = schemas.into_iter().flat_map(DFSchema::iter);
    let fields = fields.map(|(qualifier, field)| (qualifier.cloned(), Arc::clone(field)));
    DFSchema::new_with_metadata(fields.collect(), Default::default())
}

/// The left and right key, if `conjunct` applies `equals` to one value from each side.
pub(crate) fn key_pair<'a>(
    conjunct: &'a Expr,
    equals: Operator,
    left: &DFSchema,
    right: &DFSchema,
) -> Option<(&'a Expr, &'a Expr)> {
    let (a, b) = operands(conjunct, equals)?;
    let mut pairs = [(a, b), (b, a)].into_iter();
    let (l, r) = pairs.find(|(l, r)| is_within(l, left) && is_within(r, right))?;
    let data_type = l.get_type(left).ok()?;
    (can_hash(&data_type) && data_type == r.get_type(right).ok()?).then_some((l, r))
}

/// Joins on `condition`. Its equalities become hash keys: the plain ones if there
/// are any, since a join has one way to compare NULLs, and else the null-safe ones.
pub(crate) fn join(left: Plan, right: Plan, kind: JoinType, condition: Vec<Expr>) -> Result<Plan> {
    let pair = |conjunct: &Expr, nulls| {
        let (l, r) = key_pair(conjunct, key_operator(nulls), left.schema(), right.schema())?;
        Some((l.clone(), r.clone()))
    };
    let nulls = [
        NullEquality::NullEqualsNothing,
        NullEquality::NullEqualsNull,
    ]
    .into_iter()
    .find(|nulls| {
        condition
            .iter()
            .any(|conjunct| pair(conjunct, *nulls).is_some())
    })
    .unwrap_or(NullEquality::NullEqualsNothing);
    let (mut on, mut rest) = (vec![], vec![]);
    for conjunct in condition {
        match pair(&conjunct, nulls) {
            Some(keys) => drop(expr::intern(&mut on, keys)),
            None => rest.push(conjunct),
        }
    }
    let rest = conjunction(rest);
    let join = Join::try_new(
        left,
        right,
        on,
        rest,
        kind,
        JoinConstraint::On,
        nulls,
        false,
    )?;
    Ok(Arc::new(LogicalPlan::Join(join)))
}

/// A join like `original` over other inputs, with `rewrite` applied to its condition.
pub(crate) fn rejoin(
    original: &Join,
    left: Plan,
    right: Plan,
    mut rewrite: impl FnMut(&Expr) -> Result<Expr>,
) -> Result<Plan> {
    let (mut on, mut rest) = (vec![], vec![]);
    for (l, r) in &original.on {
        let (l, r) = (rewrite(l)?, rewrite(r)?);
        // `eliminate_cross_join` would drop a key that has no column.
        match original.null_aware || (l.any_column_refs() && r.any_column_refs()) {
            true => on.push((l, r)),
            false => rest.push(equal(l, r, original.null_equality)),
        }
    }
    rest.extend(original.filter.as_ref().map(rewrite).transpose()?);
    Ok(Arc::new(LogicalPlan::Join(Join::try_new(
        left,
        right,
        on,
        conjunction(rest),
        original.join_type,
        JoinConstraint::On,
        original.null_equality,
        original.null_aware,
    )?)))
}

/// What a join does with the rows of one input.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Role {
    /// Its columns are in the output. Otherwise it only filters the other input.
    pub returned: bool,
    /// Each of its rows is in the output at least once.
    pub preserved: bool,
    /// The output may have NULLs in place of one of its rows.
    pub padded: bool,
}

impl Role {
    /// The roles of the left and the right input.
    pub fn of(kind: JoinType) -> [Self; 2] {
        use JoinType::*;
        [kind, kind.swap()].map(|kind| Self {
            returned: !matches!(kind, RightSemi | RightAnti | RightMark),
            preserved: matches!(kind, Left | Full | LeftMark),
            padded: matches!(kind, Right | Full),
        })
    }
}

/// Whether the rows of input `side` that find no partner have no effect on the join.
pub(crate) fn ignores_unmatched(join: &Join, side: usize) -> bool {
    let role = Role::of(join.join_type)[side];
    let is_anti = matches!(join.join_type, JoinType::LeftAnti | JoinType::RightAnti);
    // A NULL on either side of a null-aware join matters although it matches nothing.
    !(role.preserved || (is_anti && role.returned) || join.null_aware)
}

/// The aliases that the rules give to what they build. They keep generated columns
/// apart, and let a later pass recognise an earlier one's work.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Label {
    /// An early aggregate.
    Partial,
    /// An input whose column names clashed with another's.
    Table,
    /// An input of joins that were reordered by force.
    Reordered,
    /// Merged subqueries.
    Merged,
    /// The keys that restrict an aggregate's input.
    Keys,
    /// A decorrelated subquery.
    Subquery,
    /// The distinct outer values of a correlated subquery.
    Domain,
    /// A query that a federated source runs.
    Remote,
}

/// What every generated name starts with.
pub(crate) const PREFIX: &str = "__eager_";

impl Label {
    fn name(self) -> &'static str {
        match self {
            Self::Partial => "partial",
            Self::Table => "table",
            Self::Reordered => "reordered",
            Self::Merged => "merged",
            Self::Keys => "keys",
            Self::Subquery => "subquery",
            Self::Domain => "domain",
            Self::Remote => "remote",
        }
    }

    /// Whether the node `plan` is an alias or a scan with this label.
    pub fn is_on(self, plan: &LogicalPlan) -> bool {
        generated_name(plan).is_some_and(|name| name.starts_with(self.name()))
    }

    /// Whether any node of `plan` has this label.
    pub fn is_in(self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| self.is_on(node))
    }
}

fn generated_name(plan: &LogicalPlan) -> Option<&str> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => alias.alias.table().strip_prefix(PREFIX),
        LogicalPlan::TableScan(scan) => scan.table_name.table().strip_prefix(PREFIX),
        _ => None,
    }
}

/// Hands out aliases that are new to one plan. They depend on that plan alone, so
/// the same query always gets the same names.
#[derive(Debug)]
pub(crate) struct Names(Cell<u64>);

impl Names {
    pub fn new_to(plan: &LogicalPlan) -> Self {
        let mut last = 0;
        for_each_node(plan, |node| {
            let number = generated_name(node).and_then(|name| name.rsplit('_').next());
            last = last.max(number.and_then(|n| n.parse::<u32>().ok()).unwrap_or(0));
        });
        Self(Cell::new(last.into()))
    }

    pub fn next(&self, label: Label) -> String {
        self.0.set(self.0.get() + 1);
        format!("{PREFIX}{}_{}", label.name(), self.0.get())
    }

    /// `input` with new names for itself and for its columns, which physical plans
    /// tell apart by name alone.
    pub fn disguise(&self, input: &Plan, label: Label) -> Result<Plan> {
        let name = self.next(label);
        let fields = input.schema().iter().enumerate();
        let renamed = fields.map(|(i, field)| {
            Expr::from(field).alias(format!(
                "{}{name}_{i}",
                field.1.name().trim_start_matches('_')
            ))
        });
        alias(project(Arc::clone(input), renamed.collect())?, &name)
    }

    /// `input` under a new alias.
    pub fn label(&self, input: Plan, label: Label) -> Result<Plan> {
        alias(input, &self.next(label))
    }
}
