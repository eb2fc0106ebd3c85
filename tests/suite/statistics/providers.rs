//! Numbers that a provider or the host supplies, right or wrong.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::stats::Precision::{Absent, Exact};
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics, TableReference};
use datafusion::prelude::SessionContext;
use datafusion_eager::{Eager, StatisticsSource};

use crate::support::answer::Answer;
use crate::support::providers::{Feed, Opaque};
use crate::support::shops::{self, REVENUE, SALES, SHOPS};
use crate::support::store::Store;
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

/// Statistics with this many rows, and these counts of distinct values.
fn counts(rows: i64, distinct: &[i64]) -> Statistics {
    let column =
        |&count| ColumnStatistics::new_unknown().with_distinct_count(Exact(count as usize));
    Statistics {
        num_rows: Exact(rows as usize),
        total_byte_size: Absent,
        column_statistics: distinct.iter().map(column).collect(),
    }
}

/// A session in which `sales` is opaque and reports these statistics.
async fn with_opaque_sales(statistics: Statistics) -> Result<(SessionContext, Arc<Opaque>)> {
    let ctx = Mode::Default.session().await?;
    let rows = shops::memory_table(&shops::sales(SALES, SHOPS));
    let sales = Opaque::new(rows, Some(statistics));
    ctx.register_table("sales", sales.clone())?;
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    Ok((ctx, sales))
}

/// A session in which nothing is known of `sales`.
async fn with_unknown_sales() -> Result<SessionContext> {
    let ctx = Mode::Default.session().await?;
    Feed::register(&ctx, "sales", shops::sales(SALES, SHOPS))?;
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    Ok(ctx)
}

#[tokio::test]
async fn a_providers_statistics_steer_the_choice() -> Result<()> {
    for (distinct_shops, pays) in [(SHOPS, true), (SALES, false)] {
        let (ctx, _) = with_opaque_sales(counts(SALES, &[SALES, distinct_shops, 7])).await?;
        assert_eq!(
            is_pushed(&ctx, REVENUE).await?,
            pays,
            "{}",
            explain(&ctx, REVENUE).await?
        );
        assert_same(
            &shops::expected(REVENUE).await?,
            &Answer::of(&ctx, REVENUE).await?,
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_provider_with_statistics_is_scanned_only_by_the_query() -> Result<()> {
    let (ctx, sales) = with_opaque_sales(counts(SALES, &[SALES, SHOPS, 7])).await?;
    explain(&ctx, REVENUE).await?;
    datafusion_eager::analyze(&ctx, "sales").await?;
    assert_eq!(sales.take_scans(), 0);
    Answer::of(&ctx, REVENUE).await?;
    assert_eq!(sales.take_scans(), 1);
    Ok(())
}

#[tokio::test]
async fn without_statistics_nothing_is_pushed_unless_they_are_not_required() -> Result<()> {
    let ctx = with_unknown_sales().await?;
    assert!(!is_pushed(&ctx, REVENUE).await?);
    let explanation = explain(&ctx, REVENUE).await?.to_string();
    assert!(explanation.contains("no statistics"), "{explanation}");

    execute(&ctx, "SET eager.require_statistics = false").await?;
    assert!(
        is_pushed(&ctx, REVENUE).await?,
        "{}",
        explain(&ctx, REVENUE).await?
    );
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(&ctx, REVENUE).await?,
    );
    Ok(())
}

#[tokio::test]
async fn without_statistics_joins_stay_in_their_written_order() -> Result<()> {
    let ctx = with_unknown_sales().await?;
    let sql = "SELECT a.sale FROM sales a JOIN sales b ON a.shop = b.shop \
               JOIN shops ON b.amount = id WHERE name LIKE '%17'";
    let explanation = explain(&ctx, sql).await?;
    assert!(
        !explanation.fired().contains(&"eager_join_order"),
        "{explanation}"
    );
    Ok(())
}

/// A host's numbers for the table `sales`, and for `shops` if there are any.
#[derive(Debug)]
struct Supplied {
    sales: Statistics,
    shops: Option<Statistics>,
}

impl StatisticsSource for Supplied {
    fn statistics(&self, name: &TableReference, _: &dyn TableProvider) -> Option<Statistics> {
        match name.table() {
            "sales" => Some(self.sales.clone()),
            _ => self.shops.clone(),
        }
    }
}

#[tokio::test]
async fn a_hosts_numbers_come_first_and_save_all_reading() -> Result<()> {
    for (distinct_shops, pays) in [(SHOPS, true), (SALES, false)] {
        let store = Store::with_shops().await?;
        let ctx = store.session(Mode::Stock).await?;
        let source = Supplied {
            sales: counts(SALES, &[SALES, distinct_shops, 7]),
            shops: Some(counts(SHOPS, &[SHOPS, SHOPS / 2])),
        };
        Eager::new()
            .with_statistics(Arc::new(source))
            .install(&ctx)?;
        store.take_reads();
        assert_eq!(
            is_pushed(&ctx, REVENUE).await?,
            pays,
            "{}",
            explain(&ctx, REVENUE).await?
        );
        assert_eq!(store.take_reads(), 0);
    }
    Ok(())
}

/// Statistics that are zero, huge, contradictory, or of the wrong shape or type.
fn nonsense() -> Vec<Statistics> {
    let table = |rows, columns, distinct, nulls, bounds: [ScalarValue; 2]| {
        let [min, max] = bounds;
        let column = ColumnStatistics::new_unknown()
            .with_distinct_count(Exact(distinct))
            .with_null_count(Exact(nulls))
            .with_min_value(Exact(min))
            .with_max_value(Exact(max));
        Statistics {
            num_rows: Exact(rows),
            total_byte_size: Exact(rows),
            column_statistics: vec![column; columns],
        }
    };
    let integers = |min: i64, max: i64| [min.into(), max.into()];
    let huge = usize::MAX;
    vec![
        table(0, 3, 0, 0, integers(0, 0)),
        table(1, 3, 1, 0, integers(7, 7)),
        table(huge, 3, huge, 0, integers(i64::MIN, i64::MAX)),
        table(huge, 3, 0, huge, integers(i64::MAX, i64::MIN)),
        table(huge, 3, 1, 0, integers(-5, -5)),
        table(10, 3, 1_000_000, 1_000_000, integers(9, 1)),
        table(1_000_000, 0, 5, 0, integers(0, 1)),
        table(1_000_000, 9, 5, 0, ["z".into(), ScalarValue::Null]),
        table(1_000_000, 3, 5, 0, [f64::NAN.into(), f64::INFINITY.into()]),
    ]
}

#[tokio::test]
async fn wildly_wrong_statistics_change_no_answer() -> Result<()> {
    let queries = [
        REVENUE,
        "SELECT name, count(*), avg(b.amount) FROM sales a JOIN sales b ON a.shop = b.shop \
         LEFT JOIN shops ON a.amount = id WHERE a.sale BETWEEN 3 AND 90 GROUP BY name",
        "SELECT a.sale, name FROM sales a, sales b, (SELECT * FROM shops WHERE id < 4) \
         WHERE a.sale = b.sale AND b.shop = id AND a.amount > 2",
        "SELECT id, (SELECT max(sale) FROM sales WHERE shop = id), \
         (SELECT count(*) FROM sales WHERE amount = 1), (SELECT min(sale) FROM sales WHERE shop > 2) \
         FROM shops WHERE id < 5",
    ];
    let small_session = || async {
        let ctx = Mode::Stock.session().await?;
        ctx.register_batch("sales", shops::sales(200, 10))?;
        ctx.register_batch("shops", shops::shops(8))?;
        Result::<_>::Ok(ctx)
    };
    let stock = small_session().await?;
    for (number, sales) in nonsense().into_iter().enumerate() {
        let shops = (number % 2 == 0).then(|| sales.clone());
        let ours = small_session().await?;
        Eager::new()
            .with_statistics(Arc::new(Supplied { sales, shops }))
            .install(&ours)?;
        for sql in queries {
            is_pushed(&ours, sql).await?;
            assert_same(
                &Answer::of(&stock, sql).await?,
                &Answer::of(&ours, sql).await?,
            );
        }
    }
    Ok(())
}
