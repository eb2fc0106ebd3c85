//! `install` adds the rules and disturbs nothing else, however the query arrives.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::functions_aggregate::expr_fn::{count, sum};
use datafusion::logical_expr::{JoinType, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::prelude::{SessionConfig, SessionContext, col, lit};
use datafusion_eager::{Eager, install};

use crate::support::answer::Answer;
use crate::support::functions::sum_of_squares;
use crate::support::providers::HostPlanner;
use crate::support::shops::{self, REVENUE};
use crate::support::store::{Store, URL};
use crate::support::{Mode, assert_same, execute, is_pushed};

/// The names of the analyzer, optimizer and physical rules.
fn rule_names(ctx: &SessionContext) -> Vec<String> {
    let state = ctx.state();
    (state.analyzer().rules.iter().map(|rule| rule.name()))
        .chain(state.optimizers().iter().map(|rule| rule.name()))
        .chain(state.physical_optimizers().iter().map(|rule| rule.name()))
        .map(String::from)
        .collect()
}

#[tokio::test]
async fn keeps_tables_functions_options_and_the_session_id() -> Result<()> {
    let ctx = SessionContext::new_with_config(SessionConfig::new().with_batch_size(777));
    shops::register(&ctx)?;
    ctx.register_udaf(sum_of_squares("squares"));
    execute(
        &ctx,
        "CREATE SCHEMA other; CREATE TABLE other.t AS VALUES (3), (4)",
    )
    .await?;
    let id = ctx.session_id();

    install(&ctx)?;

    assert_eq!(
        (ctx.session_id(), ctx.state().session_id()),
        (id.clone(), id.as_str())
    );
    assert_eq!(ctx.state().config().batch_size(), 777);
    let squares = Answer::of(&ctx, "SELECT squares(column1) FROM other.t").await?;
    assert_eq!(squares.lines(), ["25"]);
    assert!(is_pushed(&ctx, REVENUE).await?);
    Ok(())
}

#[tokio::test]
async fn does_not_take_a_users_function_for_the_built_in_one() -> Result<()> {
    let queries = [
        "SELECT name, sum(amount), avg(amount), max(amount), count(amount) \
         FROM sales JOIN shops ON shop = id GROUP BY name",
        "SELECT sum(a.amount), avg(b.amount), max(b.amount), count(a.amount) \
         FROM sales a JOIN sales b ON a.shop = b.shop WHERE a.sale < 200 AND b.sale < 200",
    ];
    for name in ["sum", "avg", "max", "count"] {
        let (stock, ours) = (
            shops::session(Mode::Stock).await?,
            shops::session(Mode::Stock).await?,
        );
        stock.register_udaf(sum_of_squares(name));
        ours.register_udaf(sum_of_squares(name));
        install(&ours)?;
        execute(&ours, "SET eager.force = true").await?;
        for sql in queries {
            assert_same(
                &Answer::of(&stock, sql).await?,
                &Answer::of(&ours, sql).await?,
            );
        }
    }
    Ok(())
}

/// A host's rule that counts its runs.
#[derive(Debug, Default)]
struct HostRule(AtomicUsize);

impl OptimizerRule for HostRule {
    fn name(&self) -> &str {
        "host_rule"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        self.0.fetch_add(1, SeqCst);
        Ok(Transformed::no(plan))
    }
}

#[tokio::test]
async fn keeps_the_other_rules_in_their_order() -> Result<()> {
    let ctx = shops::session(Mode::Stock).await?;
    let rule = Arc::new(HostRule::default());
    ctx.add_optimizer_rule(rule.clone());
    assert!(ctx.remove_optimizer_rule("eliminate_limit"));
    let before = rule_names(&ctx);

    install(&ctx)?;

    let mut after = rule_names(&ctx);
    after.retain(|name| !name.starts_with("eager_"));
    assert_eq!(after, before);
    Answer::of(&ctx, REVENUE).await?;
    assert!(rule.0.load(SeqCst) > 0);
    Ok(())
}

#[tokio::test]
async fn hands_the_rewritten_plan_to_the_hosts_planner() -> Result<()> {
    let stock = Store::with_shops().await?.session(Mode::Stock).await?;
    let (ctx, planner) = HostPlanner::with_rules(&stock)?;

    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(&ctx, REVENUE).await?,
    );
    let plans = planner.plans.lock();
    assert_eq!(plans.len(), 1);
    assert_eq!(plans[0].matches("Aggregate:").count(), 2, "{}", plans[0]);
    Ok(())
}

#[tokio::test]
async fn a_second_call_changes_nothing() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    execute(&ctx, "SET eager.min_reduction = 7").await?;
    let explain = format!("EXPLAIN {REVENUE}");
    let (rules, plan) = (rule_names(&ctx), Answer::of(&ctx, &explain).await?);

    install(&ctx)?;

    assert_eq!(rule_names(&ctx), rules);
    assert_same(&plan, &Answer::of(&ctx, &explain).await?);
    let option = Answer::of(&ctx, "SHOW eager.min_reduction").await?;
    assert_eq!(option.lines(), ["eager.min_reduction 7"]);
    Ok(())
}

#[tokio::test]
async fn the_builder_route_gives_the_same_session() -> Result<()> {
    let builder = SessionStateBuilder::new().with_default_features();
    let built = SessionContext::new_with_state(Eager::new().apply(builder).build());
    shops::register(&built)?;

    assert_eq!(
        rule_names(&built),
        rule_names(&Mode::Default.session().await?)
    );
    assert!(is_pushed(&built, REVENUE).await?);
    execute(&built, "SET eager.enabled = false").await?;
    assert!(!is_pushed(&built, REVENUE).await?);
    Ok(())
}

#[test]
fn needs_no_runtime_and_then_only_a_bare_current_thread_one() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let ctx = runtime.block_on(async { Store::with_shops().await?.session(Mode::Stock).await })?;
    install(&ctx)?;
    runtime.block_on(async {
        assert_same(
            &shops::expected(REVENUE).await?,
            &Answer::of(&ctx, REVENUE).await?,
        );
        assert!(is_pushed(&ctx, REVENUE).await?);
        Ok(())
    })
}

#[tokio::test]
async fn optimizes_data_frames() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    let sales = ctx.read_table(shops::memory_table(&shops::sales(
        shops::SALES,
        shops::SHOPS,
    )))?;
    let shops = ctx.read_batch(shops::shops(shops::SHOPS))?;
    let totals = vec![
        sum(col("amount")).alias("revenue"),
        count(lit(1)).alias("sold"),
    ];
    let frame = sales
        .join(shops, JoinType::Inner, &["shop"], &["id"], None)?
        .aggregate(vec![col("name")], totals)?;

    let explanation = datafusion_eager::explain(&frame).await?;
    assert!(
        explanation.fired().contains(&"eager_aggregation"),
        "{explanation}"
    );
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of_frame(frame).await?,
    );
    Ok(())
}

#[tokio::test]
async fn optimizes_through_views() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    execute(
        &ctx,
        "CREATE VIEW sold AS SELECT name, amount FROM sales JOIN shops ON shop = id",
    )
    .await?;
    ctx.register_table("revenue", ctx.sql(REVENUE).await?.into_view())?;
    for sql in [
        "SELECT name, sum(amount) AS revenue, count(*) AS sold FROM sold GROUP BY name",
        "SELECT * FROM revenue",
    ] {
        assert!(is_pushed(&ctx, sql).await?, "{sql}");
        assert_same(
            &shops::expected(REVENUE).await?,
            &Answer::of(&ctx, sql).await?,
        );
    }
    Ok(())
}

#[tokio::test]
async fn prepared_statements_give_the_right_answer_for_each_parameter() -> Result<()> {
    let prepare = "PREPARE above(BIGINT, BIGINT) AS \
                   SELECT name, sum(amount * $2), avg(amount), count(*) FILTER (WHERE id > $2) \
                   FROM sales JOIN shops ON shop = id WHERE amount > $1 GROUP BY name";
    let store = Store::with_shops().await?;
    let stock = store.session(Mode::Stock).await?;
    execute(&stock, prepare).await?;
    for mode in [Mode::Default, Mode::Forced] {
        for ours in [shops::session(mode).await?, store.session(mode).await?] {
            execute(&ours, prepare).await?;
            for sql in ["EXECUTE above(2, 10)", "EXECUTE above(9, 1)"] {
                assert_same(
                    &Answer::of(&stock, sql).await?,
                    &Answer::of(&ours, sql).await?,
                );
            }
        }
    }
    Ok(())
}

#[tokio::test]
async fn statements_that_write_get_the_right_rows() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    let script = format!(
        "CREATE TABLE created AS {REVENUE}; \
         CREATE TABLE filled AS SELECT * FROM created LIMIT 0; INSERT INTO filled {REVENUE}"
    );
    execute(&ctx, &script).await?;
    let expected = shops::expected(REVENUE).await?.lines();
    for table in ["created", "filled"] {
        assert_eq!(
            Answer::of(&ctx, &format!("SELECT * FROM {table}"))
                .await?
                .lines(),
            expected
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_printed_session_holds_no_sampled_rows() -> Result<()> {
    let ctx = Arc::new(Store::default())
        .bare_session(Mode::Default)
        .await?;
    let script = format!(
        "COPY (SELECT 'secret' || (value % 9) AS word, 987654321 + value % 9 AS number FROM range(900)) \
         TO '{URL}/t.parquet'; CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{URL}/t.parquet'"
    );
    execute(&ctx, &script).await?;
    let sql = "SELECT count(*) FROM t a JOIN t b ON a.word = b.word AND a.number = b.number";
    assert!(is_pushed(&ctx, sql).await?);

    let state = ctx.state();
    let printed = format!("{:?} {:?}", state.optimizers(), state.query_planner());
    assert!(printed.contains("EagerAggregation"));
    assert!(!printed.contains("secret") && !printed.contains("98765432"));
    Ok(())
}

#[tokio::test]
async fn forced_plans_use_the_statistics_of_files_too() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Forced).await?;
    let explanation = datafusion_eager::explain(&ctx.sql(REVENUE).await?).await?;
    let mut pushes = explanation.decisions().iter().filter_map(|d| d.push());
    assert!(
        pushes.all(|push| push.rows_before.is_some()),
        "{explanation}"
    );
    assert!(explanation.fired().contains(&"eager_aggregation"));
    Ok(())
}
