//! The options under `eager.`, and the conservative preset.

use datafusion::error::Result;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_eager::EagerOptions;

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE};
use crate::support::store::Store;
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

async fn show(ctx: &SessionContext, option: &str) -> Result<String> {
    let answer = Answer::of(ctx, &format!("SHOW eager.{option}")).await?;
    Ok(answer.text()[0][1].clone())
}

#[tokio::test]
async fn each_option_can_be_set_and_shown() -> Result<()> {
    let switches = "enabled sampling learning aggregation aggregate_operator join_operator window_operator or_joins range_joins \
                    scan_operator sideways_filters inner_joins join_extremes distinct_groups top_rows window_totals top_before_joins join_order predicate_movement normalization \
                    subquery_merging group_restriction decorrelation null_safe_joins case_guards subplan_sharing \
                    decompose_avg require_statistics outer_joins many_to_many \
                    distinct_aggregates spanning_arguments state_aggregates";
    let others = [
        ("force", "true"),
        ("assume_postgres", "true"),
        ("min_reduction", "12.5"),
        ("sampling_timeout_ms", "20"),
        ("join_search_budget", "0"),
        ("shared_result_bytes", "512"),
        ("statistics_cache_bytes", "4096"),
    ];
    let ctx = Mode::Default.session().await?;
    for (option, value) in switches
        .split(' ')
        .map(|name| (name, "false"))
        .chain(others)
    {
        assert_ne!(show(&ctx, option).await?, value, "{option}");
        execute(&ctx, &format!("SET eager.{option} = {value}")).await?;
        assert_eq!(show(&ctx, option).await?, value, "{option}");
    }
    Ok(())
}

#[tokio::test]
async fn a_bad_value_is_refused_with_the_option_and_its_range() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    for (option, value, range) in [
        ("enabled", "'perhaps'", "true or false"),
        ("min_reduction", "0.5", "at least 1"),
        ("min_reduction", "'NaN'", "at least 1"),
        ("min_reduction", "'many'", "at least 1"),
        ("join_search_budget", "-1", "0 or more"),
        ("statistics_cache_bytes", "1.5", "whole number"),
    ] {
        let before = show(&ctx, option).await?;
        let outcome = execute(&ctx, &format!("SET eager.{option} = {value}")).await;
        let error = outcome.expect_err(value).to_string();
        assert!(
            error.contains(&format!("eager.{option}")) && error.contains(range),
            "{error}"
        );
        assert_eq!(show(&ctx, option).await?, before);
    }
    let unknown = execute(&ctx, "SET eager.agregation = true")
        .await
        .expect_err("no such option");
    assert!(
        unknown.to_string().contains("eager.agregation"),
        "{unknown}"
    );
    Ok(())
}

#[tokio::test]
async fn disabling_gives_stock_plans_even_when_forced() -> Result<()> {
    let store = Store::with_shops().await?;
    let (stock, ours) = (
        store.session(Mode::Stock).await?,
        store.session(Mode::Forced).await?,
    );
    execute(&ours, "SET eager.enabled = false").await?;
    for sql in [
        REVENUE,
        "SELECT (SELECT sum(amount) FROM sales WHERE shop = 1), (SELECT max(sale) FROM sales)",
        "SELECT id, (SELECT sum(amount) FROM sales WHERE shop = id) FROM shops WHERE 3 > id",
        "SELECT a.id FROM sales JOIN shops a ON (shop IS NOT DISTINCT FROM a.id) \
         JOIN (SELECT id FROM shops WHERE id < 3) b ON a.id = b.id",
    ] {
        let sql = format!("EXPLAIN {sql}");
        assert_same(
            &Answer::of(&stock, &sql).await?,
            &Answer::of(&ours, &sql).await?,
        );
    }
    Ok(())
}

#[tokio::test]
async fn min_reduction_is_the_least_rows_per_group() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    let rows_per_group = shops::SALES / shops::SHOPS;
    execute(
        &ctx,
        &format!("SET eager.min_reduction = {}", rows_per_group / 2),
    )
    .await?;
    assert!(is_pushed(&ctx, REVENUE).await?);

    execute(
        &ctx,
        &format!("SET eager.min_reduction = {}", rows_per_group * 2),
    )
    .await?;
    assert!(!is_pushed(&ctx, REVENUE).await?);
    let explanation = explain(&ctx, REVENUE).await?.to_string();
    assert!(explanation.contains("reduces rows only"), "{explanation}");
    Ok(())
}

#[tokio::test]
async fn the_conservative_preset_pushes_only_plain_shapes() -> Result<()> {
    let config = SessionConfig::new().with_information_schema(true);
    let config = config.with_option_extension(EagerOptions::conservative());
    let cautious = SessionContext::new_with_config(config);
    datafusion_eager::install(&cautious)?;
    shops::register(&cautious)?;
    let usual = shops::session(Mode::Default).await?;

    assert_eq!(show(&cautious, "min_reduction").await?, "10");
    assert_eq!(show(&cautious, "require_statistics").await?, "false");
    let average = "SELECT name, avg(amount) FROM sales JOIN shops ON shop = id GROUP BY name";
    for sql in [REVENUE, average] {
        assert!(is_pushed(&cautious, sql).await?, "{sql}");
        assert_same(
            &shops::expected(sql).await?,
            &Answer::of(&cautious, sql).await?,
        );
    }
    for sql in [
        "SELECT name, sum(amount) FROM shops LEFT JOIN sales ON shop = id GROUP BY name",
        "SELECT a.amount, sum(b.amount) FROM sales a JOIN sales b ON a.shop = b.shop GROUP BY 1",
        "SELECT name, count(DISTINCT amount), count(sale) FROM sales JOIN shops ON shop = id GROUP BY name",
        "SELECT name, sum(amount * id) FROM sales JOIN shops ON shop = id GROUP BY name",
    ] {
        assert!(
            is_pushed(&usual, sql).await?,
            "{sql}\n{}",
            explain(&usual, sql).await?
        );
        assert!(
            !is_pushed(&cautious, sql).await?,
            "{sql}\n{}",
            explain(&cautious, sql).await?
        );
    }
    Ok(())
}
