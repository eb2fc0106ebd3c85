//! A host declares how its own aggregates split.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::functions_aggregate::min_max::MaxAccumulator;
use datafusion::logical_expr::{AggregateUDF, Expr, Volatility, create_udaf};
use datafusion::prelude::SessionContext;
use datafusion_eager::{AggregateSplit, Eager, Split};

use crate::support::answer::Answer;
use crate::support::{Mode, assert_same, execute, explain, is_pushed, shops};

#[derive(Debug)]
struct Declared;

impl AggregateSplit for Declared {
    fn split(&self, function: &AggregateUDF, args: &[Expr]) -> Option<Split> {
        let x = args.first()?;
        match function.name() {
            "sum_of_squares" => Some(Split::formula(sum(x.clone() * x.clone()))),
            "largest" => Some(Split::idempotent()),
            _ => None,
        }
    }
}

/// A stock session with two small tables and the user's functions.
async fn session() -> Result<SessionContext> {
    let ctx = Mode::Stock.session().await?;
    ctx.register_batch("sales", shops::sales(60, 6))?;
    ctx.register_batch("shops", shops::shops(8))?;
    ctx.register_udaf(create_udaf(
        "largest",
        vec![DataType::Int64],
        Arc::new(DataType::Int64),
        Volatility::Immutable,
        Arc::new(|_| Ok(Box::new(MaxAccumulator::try_new(&DataType::Int64)?))),
        Arc::new(vec![DataType::Int64]),
    ));
    Ok(ctx)
}

/// Forced, and unable to push a function through its state.
const WITHOUT_STATES: &str = "SET eager.force = true; SET eager.state_aggregates = false";

#[tokio::test]
async fn a_declared_function_is_pushed_on_both_sides_of_any_join() -> Result<()> {
    let (stock, undeclared, declared) = (session().await?, session().await?, session().await?);
    Eager::new().install(&undeclared)?;
    Eager::new()
        .with_split(Arc::new(Declared))
        .install(&declared)?;
    execute(&undeclared, WITHOUT_STATES).await?;
    execute(&declared, WITHOUT_STATES).await?;

    for function in ["sum_of_squares", "largest"] {
        for join in ["INNER", "FULL"] {
            let sql = format!(
                "SELECT a.shop, {function}(a.sale), {function}(b.sale) FILTER (WHERE b.shop > 2) \
                 FROM sales a {join} JOIN sales b ON a.shop = b.amount GROUP BY a.shop"
            );
            assert!(
                !is_pushed(&undeclared, &sql).await?,
                "{}",
                explain(&undeclared, &sql).await?
            );
            assert!(
                is_pushed(&declared, &sql).await?,
                "{}",
                explain(&declared, &sql).await?
            );
            assert_same(
                &Answer::of(&stock, &sql).await?,
                &Answer::of(&declared, &sql).await?,
            );
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_declared_function_is_right_on_no_rows() -> Result<()> {
    let ctx = session().await?;
    Eager::new().with_split(Arc::new(Declared)).install(&ctx)?;
    execute(&ctx, WITHOUT_STATES).await?;
    let sql = "SELECT sum_of_squares(amount), largest(amount) \
               FROM sales JOIN shops ON shop = id WHERE name = 'absent'";
    assert!(is_pushed(&ctx, sql).await?);
    assert_eq!(Answer::of(&ctx, sql).await?.lines(), ["NULL NULL"]);
    Ok(())
}
