//! The shapes that are slow on stock give its answer, on values that are hard to index.

mod groups;
mod joins;
mod tables;

use datafusion::error::Result;
use datafusion::physical_plan::displayable;

use super::campaign::{judge_on_large_stack, seeds};
use super::check::guarded;
use super::dice::Dice;
use crate::support::answer::Answer;
use crate::support::{Mode, execute, explain, internal_error};
use tables::{Kind, table};

type Generate = fn(&Dice, &Kind) -> String;

fn settings(dice: &Dice) -> String {
    let mut settings = vec![
        format!("execution.target_partitions = {}", dice.between(1..=3)),
        format!("execution.batch_size = {}", dice.pick(&[3, 16, 8192])),
    ];
    if dice.chance(0.3) {
        settings.push("optimizer.hash_join_single_partition_threshold = 0".into());
        settings.push("optimizer.hash_join_single_partition_threshold_rows = 0".into());
    }
    if dice.chance(0.15) {
        settings.push("execution.sort_spill_reservation_bytes = 0".into());
        settings.push(format!(
            "runtime.memory_limit = '{}'",
            dice.pick(&["200K", "2M"])
        ));
    }
    settings
        .iter()
        .map(|setting| format!("SET datafusion.{setting};"))
        .collect()
}

/// Whether the rule or operator `name` was used, or `None` if stock refuses the query.
async fn check(seed: u64, generate: Generate, name: &str) -> Result<Option<bool>> {
    let dice = Dice::new(seed);
    let kind = Kind::new(&dice);
    let tables = [("a", table(&dice, &kind)?), ("b", table(&dice, &kind)?)];
    let (sql, settings) = (generate(&dice, &kind), settings(&dice));
    let session = async |mode: Mode| {
        let ctx = mode.session().await?;
        for (name, table) in &tables {
            ctx.register_table(*name, table.clone())?;
        }
        execute(&ctx, &settings).await.map(|()| ctx)
    };
    let Ok(expected) = guarded(Answer::of(&session(Mode::Stock).await?, &sql)).await else {
        return Ok(None);
    };
    let mut is_used = false;
    for mode in [Mode::Default, Mode::Forced] {
        let ctx = session(mode).await?;
        let plan = ctx.sql(&sql).await?.create_physical_plan().await?;
        let text = displayable(plan.as_ref()).indent(false).to_string();
        let case = format!(
            "EAGER_SEED={seed}, {mode:?}, {}\n{settings}\n{sql}\n{text}",
            kind.data_type
        );
        let found = guarded(Answer::of_plan(plan, ctx.task_ctx())).await;
        let found = found.unwrap_or_else(|error| panic!("{case}{error}"));
        assert_eq!(
            expected.difference(&found),
            None,
            "{case}expected {expected}\nfound {found}"
        );
        let explanation = explain(&ctx, &sql).await?;
        assert_eq!(internal_error(&explanation), None, "{case}");
        is_used = explanation.fired().contains(&name) || text.contains(name);
    }
    Ok(Some(is_used))
}

fn run(generate: Generate, name: &str) {
    judge_on_large_stack(async || {
        let (cases, mut used) = (seeds(50).count(), 0);
        for seed in seeds(50) {
            let outcome = check(seed, generate, name).await;
            used += usize::from(
                outcome.map_err(|error| format!("EAGER_SEED={seed}: {error}"))? == Some(true),
            );
        }
        let summary = format!("{name} was used in {used} of {cases} cases");
        println!("{summary}");
        (cases < 30 || 2 * used > cases)
            .then_some(())
            .ok_or(summary)
    });
}

macro_rules! shapes {
    ($($test:ident: $generate:path => $name:literal,)+) => {
        $(#[test]
        fn $test() {
            run($generate, $name);
        })+
    };
}

shapes! {
    joins_on_or: joins::on_or => "eager_or_joins",
    joins_on_ranges: joins::on_range => "eager_range_joins",
    joins_on_packed_keys: joins::on_keys => "EagerHashJoinExec",
    filtering_joins_on_inequalities: joins::on_inequality => "eager_join_extremes",
    limits_above_outer_joins: joins::under_limit => "eager_top_before_joins",
    top_rows_of_groups: groups::top_rows => "eager_top_rows",
    totals_of_partitions: groups::window_totals => "eager_window_totals",
    ranks_and_running_aggregates: groups::running_windows => "EagerBoundedWindowAggExec",
    distinct_aggregates: groups::distinct_groups => "eager_distinct_groups",
    grouping_sets: groups::grouping_sets => "EagerAggregateExec",
}
