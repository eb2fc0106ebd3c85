//! The crate's aggregate operator gives the groups of DataFusion's, whatever its keys do.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;

use super::campaign::seeds;
use super::dice::Dice;
use crate::support::answer::Answer;
use crate::support::{Mode, counter, execute, text};

const TYPES: [DataType; 12] = [
    DataType::Boolean,
    DataType::Int8,
    DataType::UInt8,
    DataType::Int16,
    DataType::Int32,
    DataType::Int64,
    DataType::Int64,
    DataType::UInt64,
    DataType::Date32,
    DataType::Timestamp(TimeUnit::Nanosecond, None),
    DataType::Utf8View,
    DataType::Utf8,
];

const CALLS: [&str; 8] = [
    "count(*)",
    "count(v)",
    "sum(v)",
    "avg(v)",
    "min(v)",
    "max(CAST(v AS VARCHAR))",
    "sum(CAST(v AS DECIMAL(12, 2))) FILTER (WHERE v > 3)",
    "stddev(v)",
];

/// The keys of one batch. From batch to batch their range may stay, move, spread or reach the
/// ends of the type, and NULLs come and go.
fn keys(dice: &Dice, data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    let bits = data_type
        .primitive_width()
        .map_or(64, |bytes| 8 * bytes as u32);
    let (least, most) = (i64::MIN >> (64 - bits), i64::MAX >> (64 - bits));
    let start = match dice.sometimes(0.4) {
        true => dice.pick(&[least, most - 3, -90, 70, 5_000, 1 << 21, -1 << 40]),
        false => 0,
    };
    let step = if dice.sometimes(0.2) {
        dice.pick(&[-1, 1_000, 1 << 33])
    } else {
        1
    };
    let (values, nulls) = (dice.pick(&[1, 4, 40]), dice.pick(&[0.0, 0.0, 0.3, 1.0]));
    let key = |_| {
        let key = start.saturating_add(step * dice.below(values) as i64);
        (!dice.chance(nulls)).then_some(key.clamp(least, most))
    };
    let keys: Int64Array = (0..rows).map(key).collect();
    Ok(match data_type {
        DataType::UInt64 => Arc::new(
            keys.iter()
                .map(|k| k.map(|k| k as u64))
                .collect::<UInt64Array>(),
        ),
        DataType::Utf8View => {
            let text = |key: i64| match key {
                0 => String::new(),
                1 => "\0".to_owned(),
                2 => "sevenñ".to_owned(),
                _ => key.to_string(),
            };
            Arc::new(
                keys.iter()
                    .map(|key| key.map(text))
                    .collect::<StringViewArray>(),
            )
        }
        // These count from the year 0, so that they can be printed.
        DataType::Date32 => cast(
            &cast(
                &keys.unary::<_, datafusion::arrow::datatypes::Int64Type>(|key| key % 700_000),
                &DataType::Int32,
            )?,
            data_type,
        )?,
        _ => cast(&keys, data_type)?,
    })
}

fn table(dice: &Dice, types: &[DataType]) -> Result<Arc<MemTable>> {
    let batch = |_| {
        let rows = dice.pick(&[1, 7, 60, 300]);
        let mut columns = vec![];
        for (index, data_type) in types.iter().enumerate() {
            // A slice, so that the array does not start where its buffers do.
            let keys = keys(dice, data_type, rows + 3)?.slice(3, rows);
            columns.push((format!("k{index}"), keys, true));
        }
        let value = |_| (!dice.chance(0.1)).then(|| dice.below(9) as i64);
        let values: ArrayRef = Arc::new((0..rows).map(value).collect::<Int64Array>());
        columns.push(("v".to_owned(), values, true));
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    };
    let partition = |_| {
        (0..dice.between(1..=8))
            .map(batch)
            .collect::<Result<Vec<_>>>()
    };
    let partitions = (0..dice.between(1..=3))
        .map(partition)
        .collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(MemTable::try_new(
        partitions[0][0].schema(),
        partitions,
    )?))
}

/// Runs `sql`, and returns its plan with the metrics.
async fn ran(ctx: &SessionContext, sql: &str) -> Result<Arc<dyn ExecutionPlan>> {
    let plan = ctx.sql(sql).await?.create_physical_plan().await?;
    collect(Arc::clone(&plan), ctx.task_ctx()).await?;
    Ok(plan)
}

#[tokio::test]
async fn gives_the_groups_of_stocks_operator() -> Result<()> {
    let (mut cases, mut swapped, mut early, mut passed, mut emitted) = (0, 0, 0, 0, 0);
    for seed in seeds(120) {
        let dice = Dice::new(seed);
        let types = dice.several(1..=3, || dice.pick(&TYPES));
        let table = table(&dice, &types)?;
        let keys: Vec<_> = (0..types.len()).map(|index| format!("k{index}")).collect();
        let calls = dice.shuffled(CALLS.to_vec())[..dice.between(1..=3)].join(", ");
        let (keys, from) = match dice.chance(0.5) {
            true => (keys.join(", "), "t"),
            false => (
                keys.join(", ") + ", tag",
                "t CROSS JOIN (VALUES (1), (1), (2)) d(tag)",
            ),
        };
        let sql = format!("SELECT {keys}, {calls} FROM {from} GROUP BY {keys}");
        let mut settings = format!(
            "SET datafusion.execution.target_partitions = {}; \
             SET datafusion.execution.batch_size = {}; \
             SET datafusion.execution.skip_partial_aggregation_probe_rows_threshold = {};",
            dice.between(1..=3),
            dice.pick(&[16, 8192]),
            dice.pick(&[1, 50, 100_000]),
        );
        let stock = Mode::Stock.session().await?;
        stock.register_table("t", table.clone())?;
        let expected = Answer::of(&stock, &sql).await?;

        if dice.chance(0.3) {
            settings += &format!(
                "SET datafusion.runtime.memory_limit = '{}'",
                dice.pick(&["60K", "1M"])
            );
        }
        let ours = Mode::Forced.session().await?;
        ours.register_table("t", table)?;
        for ctx in [&stock, &ours] {
            execute(ctx, &settings).await?;
        }
        let found = match Answer::of(&ours, &sql).await {
            Err(_) if Answer::of(&stock, &sql).await.is_err() => continue,
            found => found.unwrap_or_else(|error| panic!("EAGER_SEED={seed}: {error}")),
        };
        let difference = expected.difference(&found);
        assert_eq!(
            difference, None,
            "EAGER_SEED={seed}\n{sql}\n{expected}\n{found}"
        );

        let plan = ran(&ours, &sql).await?;
        cases += 1;
        swapped += usize::from(text(&plan).contains("EagerAggregateExec"));
        early += usize::from(text(&plan).contains("mode=Early"));
        passed += usize::from(counter(&plan, "passed_rows") > 0);
        emitted += usize::from(counter(&plan, "early_emits") > 0);
    }
    println!(
        "{cases} cases: {swapped} swapped, {early} early, {passed} passed rows, {emitted} emitted early"
    );
    assert!(cases < 100 || (swapped * 2 > cases && early > 10 && passed > 3 && emitted > 3));
    Ok(())
}

const TABLES: &str = "CREATE TABLE f AS SELECT value % 5000 AS k, value AS v FROM range(100000); \
                      CREATE TABLE d AS SELECT value AS id, value % 3 AS tag FROM range(5000)";
const STAR: &str = "SELECT tag, sum(v) FROM f JOIN d ON k = id GROUP BY tag";

#[tokio::test]
async fn an_early_aggregate_has_no_shuffle_unless_the_operator_is_off() -> Result<()> {
    let ctx = Mode::Forced.session().await?;
    execute(&ctx, TABLES).await?;
    let with = text(&ran(&ctx, STAR).await?);
    assert!(
        with.contains("mode=Early") && !with.contains("Hash([k@"),
        "{with}"
    );

    execute(&ctx, "SET eager.aggregate_operator = false").await?;
    let without = text(&ran(&ctx, STAR).await?);
    assert!(
        !without.contains("EagerAggregateExec") && without.contains("Hash([k@"),
        "{without}"
    );
    Ok(())
}

#[tokio::test]
async fn an_early_aggregate_without_an_upper_half_gives_each_group_once() -> Result<()> {
    let ctx = Mode::Forced.session().await?;
    let keyed = "CREATE TABLE u(id BIGINT NOT NULL, PRIMARY KEY(id)) AS SELECT id FROM d";
    execute(&ctx, &format!("{TABLES}; {keyed}")).await?;
    let sql = "SELECT count(*), max(n) FROM (SELECT id, count(v) AS n FROM f JOIN u ON k = id GROUP BY id)";
    let plan = text(&ran(&ctx, sql).await?);
    assert!(
        plan.contains("__eager_partial") && !plan.contains("mode=Early"),
        "{plan}"
    );
    assert_eq!(Answer::of(&ctx, sql).await?.lines(), ["5000 20"]);
    Ok(())
}

#[tokio::test]
async fn empties_its_table_under_a_memory_limit() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    execute(
        &ctx,
        &format!("{TABLES}; SET datafusion.runtime.memory_limit = '2M'"),
    )
    .await?;
    let sql = "SELECT count(*), sum(n) FROM (SELECT k, count(*) AS n FROM f GROUP BY k)";
    assert!(counter(&ran(&ctx, sql).await?, "early_emits") > 0);
    assert_eq!(Answer::of(&ctx, sql).await?.lines(), ["5000 100000"]);
    Ok(())
}

/// On one thread, the timer fires only if the operator yields.
#[tokio::test]
async fn yields_and_frees_its_memory_when_it_is_dropped() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    execute(&ctx, "SET datafusion.execution.target_partitions = 1").await?;
    let sql = "SELECT value % 1000, count(*) FROM range(1000000000000) GROUP BY 1";
    let plan = ctx.sql(sql).await?.create_physical_plan().await?;
    assert!(text(&plan).contains("EagerAggregateExec"));
    let pool = Arc::clone(&ctx.runtime_env().memory_pool);

    let mut rows = Box::pin(collect(plan, ctx.task_ctx()));
    assert!(
        tokio::time::timeout(Duration::from_millis(50), &mut rows)
            .await
            .is_err()
    );
    assert!(pool.reserved() > 0);
    drop(rows);
    assert_eq!(pool.reserved(), 0);
    Ok(())
}
