//! Very large queries, and sessions with little memory.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_eager::Explanation;

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE, SALES};
use crate::support::{Mode, assert_same, execute, explain, internal_error};

/// The stack of a program's main thread on Linux. Stock plans all of these queries within it.
const STACK_BYTES: usize = 8 << 20;

/// Checks that the query plans and gives stock's answer in each mode. Returns the default mode's
/// explanation. A stack overflow ends the whole test run.
fn plan_and_run(sql: String) -> Result<Explanation> {
    let session = async |mode: Mode| {
        let ctx = mode.session().await?;
        execute(&ctx, "SET datafusion.execution.target_partitions = 1").await?;
        ctx.register_batch("sales", shops::sales(40, 8))?;
        Result::<_>::Ok(ctx)
    };
    let check = move || {
        tokio::runtime::Builder::new_current_thread()
            .build()?
            .block_on(async {
                let expected = Answer::of(&session(Mode::Stock).await?, &sql).await?;
                let check_mode = async |mode| {
                    let ctx = session(mode).await?;
                    let explanation = explain(&ctx, &sql).await?;
                    assert_eq!(internal_error(&explanation), None);
                    assert_same(&expected, &Answer::of(&ctx, &sql).await?);
                    Ok(explanation)
                };
                check_mode(Mode::Forced).await?;
                check_mode(Mode::Default).await
            })
    };
    let thread = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(check)?;
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn repeat(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

/// An aggregate over `t0` and further tables, each joined on `condition(number)`.
fn joined(tables: usize, condition: impl Fn(usize) -> String) -> String {
    let join = |n: usize| format!("JOIN sales t{} ON {}", n + 1, condition(n + 1));
    let joins = repeat(tables - 1, " ", join);
    format!("SELECT t0.shop, sum(t1.amount) FROM sales t0 {joins} GROUP BY t0.shop")
}

#[test]
fn a_chain_of_70_tables() -> Result<()> {
    plan_and_run(joined(70, |n| format!("t{}.shop = t{n}.sale", n - 1))).map(drop)
}

#[test]
fn a_star_of_30_tables_is_past_the_exact_search() -> Result<()> {
    let explanation = plan_and_run(joined(30, |n| format!("t0.shop + {n} = t{n}.sale")))?;
    let mut orders = explanation.decisions().iter().filter_map(|d| d.order());
    assert!(orders.all(|order| !order.exact), "{explanation}");
    Ok(())
}

#[test]
fn a_clique_of_16_tables() -> Result<()> {
    let to_all_earlier = |n| repeat(n, " AND ", |earlier| format!("t{earlier}.sale = t{n}.sale"));
    plan_and_run(joined(16, to_all_earlier)).map(drop)
}

#[test]
fn two_hundred_scalar_subqueries() -> Result<()> {
    let subquery = |n| format!("(SELECT sum(amount) FROM sales WHERE sale < {n}) AS c{n}");
    plan_and_run(format!("SELECT {}", repeat(200, ", ", subquery))).map(drop)
}

#[test]
fn a_union_of_300_branches() -> Result<()> {
    let branch = |n| format!("SELECT shop, amount FROM sales WHERE sale < {n}");
    let union = repeat(300, " UNION ALL ", branch);
    let sql = format!(
        "SELECT s.amount, sum(u.amount) FROM ({union}) u JOIN sales s ON u.shop = s.sale GROUP BY 1"
    );
    plan_and_run(sql).map(drop)
}

#[test]
fn an_or_of_300_terms() -> Result<()> {
    let terms = repeat(300, " OR ", |n| {
        format!("(a.sale = {n} AND b.amount > {})", n % 5)
    });
    let sql = format!(
        "SELECT b.shop, sum(a.amount) FROM sales a JOIN sales b ON a.shop = b.sale \
         WHERE {terms} GROUP BY 1"
    );
    plan_and_run(sql).map(drop)
}

/// A session that cannot spill, with one partition so that its memory use repeats.
fn limited_session(bytes: usize) -> Result<SessionContext> {
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(bytes, 1.0)
        .with_disk_manager_builder(no_disk)
        .build()?;
    let config = SessionConfig::new().with_target_partitions(1);
    let ctx = SessionContext::new_with_config_rt(config, Arc::new(runtime));
    shops::register(&ctx)?;
    ctx.register_table(
        "scattered",
        shops::memory_table(&shops::sales(2 * SALES, SALES / 5)),
    )?;
    Ok(ctx)
}

#[tokio::test]
async fn a_query_that_fits_a_memory_limit_on_stock_fits_with_the_rules() -> Result<()> {
    for sql in [
        REVENUE,
        "SELECT name, sum(amount), avg(sale) FROM scattered JOIN shops ON shop = id GROUP BY name",
        "SELECT name, sum(amount), avg(sale) FROM scattered JOIN shops ON shop % 50 = id GROUP BY name",
        "SELECT name, sum(amount), avg(sale) FROM shops RIGHT JOIN scattered ON shop = id GROUP BY name",
        "SELECT (SELECT sum(amount) FROM sales WHERE shop < 9), (SELECT max(sale) FROM sales)",
    ] {
        let mut limit = 256 << 10;
        let expected = loop {
            match Answer::of(&limited_session(limit)?, sql).await {
                Ok(answer) => break answer,
                Err(error) if limit > 1 << 30 => return Err(error),
                Err(_) => limit *= 2,
            }
        };
        let ours = limited_session(limit)?;
        datafusion_eager::install(&ours)?;
        let found = Answer::of(&ours, sql).await;
        assert_same(
            &expected,
            &found.unwrap_or_else(|e| panic!("{sql}\nin {limit} bytes: {e}")),
        );
    }
    Ok(())
}

#[tokio::test]
async fn sharing_stops_at_its_budget_and_says_so() -> Result<()> {
    let branch = |n| format!("SELECT shop, sum(amount) FROM sales WHERE shop = {n} GROUP BY shop");
    let sql = repeat(60, " UNION ALL ", branch);
    let [stock, ours] = [Mode::Stock.session().await?, Mode::Forced.session().await?];
    for ctx in [&stock, &ours] {
        ctx.register_batch("sales", shops::sales(200, 60))?;
    }
    assert_same(
        &Answer::of(&stock, &sql).await?,
        &Answer::of(&ours, &sql).await?,
    );
    let explanation = explain(&ours, &sql).await?;
    assert_eq!(
        explanation.plan().to_string().matches("Shared:").count(),
        48
    );
    assert!(
        explanation
            .to_string()
            .contains("over budget: more than 48 repeated parts")
    );
    Ok(())
}

#[tokio::test]
async fn a_new_memory_limit_holds_for_the_very_next_query() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    ctx.register_table(
        "scattered",
        shops::memory_table(&shops::sales(2 * SALES, SALES / 5)),
    )?;
    execute(&ctx, "SET eager.force = true").await?;
    let sql = "SELECT name, sum(amount) FROM scattered JOIN shops ON shop = id GROUP BY name";
    let is_held_back = async || {
        let explanation = explain(&ctx, sql).await?.to_string();
        Result::<_>::Ok(explanation.contains("could exceed the memory limit"))
    };
    assert!(!is_held_back().await?);
    // Without `collect`, since that would show the new limit to the query planner.
    ctx.sql("SET datafusion.runtime.memory_limit = '1M'")
        .await?;
    assert!(is_held_back().await?);
    Ok(())
}
