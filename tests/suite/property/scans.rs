//! The crate's Parquet scan gives the rows of DataFusion's, however a file was written.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use super::campaign::seeds;
use super::dice::Dice;
use crate::support::answer::Answer;
use crate::support::store::{Store, URL};
use crate::support::{Mode, counter, execute, text};

const COLUMNS: [&str; 4] = ["a", "b", "c", "d"];

fn data_type(dice: &Dice) -> DataType {
    use DataType::*;
    dice.pick(&[
        Int32,
        Int32,
        Int64,
        Int64,
        Int16,
        UInt32,
        UInt64,
        Float32,
        Float64,
        Date32,
        Timestamp(TimeUnit::Microsecond, Some("+02:00".into())),
        Decimal128(9, 2),
        Decimal128(15, 2),
        Decimal128(30, 4),
        Utf8,
        Utf8,
        Boolean,
    ])
}

/// Values in runs, in order or at random, from few to all different, with NULLs alone or in runs.
fn column(dice: &Dice, data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    let (values, stay) = (
        dice.pick(&[1, 3, 40, 700, 30_000]),
        dice.pick(&[0.0, 0.0, 0.9]),
    );
    let (nulls, is_sorted) = (dice.pick(&[0.0, 0.0, 0.05, 0.6, 1.0]), dice.chance(0.2));
    let least = if data_type.is_unsigned_integer() {
        0
    } else {
        dice.pick(&[0, -2])
    };
    let mut last = None;
    let value = |row: usize| {
        if !dice.chance(stay) {
            let value = if is_sorted {
                row * values / rows
            } else {
                dice.below(values)
            };
            last = (!dice.chance(nulls)).then_some(least + value as i64);
        }
        last
    };
    let numbers: Int64Array = (0..rows).map(value).collect();
    Ok(match data_type {
        DataType::Utf8 => {
            let text = |number: i64| match number % 4 {
                0 => "ñ".repeat(number as usize % 9),
                1 => format!("a text longer than a view, {number}"),
                _ => number.to_string(),
            };
            Arc::new(numbers.iter().map(|n| n.map(text)).collect::<StringArray>())
        }
        DataType::Date32 => cast(&cast(&numbers, &DataType::Int32)?, data_type)?,
        _ => cast(&numbers, data_type)?,
    })
}

fn file(dice: &Dice, types: &[DataType], rows: usize) -> Result<Vec<u8>> {
    let id: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows as i64));
    let mut columns = vec![("id", id, false)];
    for (name, data_type) in COLUMNS.into_iter().zip(types) {
        let array = column(dice, data_type, rows)?;
        let is_nullable = array.null_count() > 0 || dice.chance(0.5);
        columns.push((name, array, is_nullable));
    }
    let batch = RecordBatch::try_from_iter_with_nullable(columns)?;
    let mut properties = WriterProperties::builder()
        .set_writer_version(dice.pick(&[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0]))
        .set_compression(dice.pick(&[Compression::UNCOMPRESSED, Compression::SNAPPY]))
        .set_dictionary_enabled(dice.chance(0.85))
        .set_dictionary_page_size_limit(dice.pick(&[200, 1 << 20, 1 << 20]))
        .set_write_batch_size(dice.pick(&[7, 64, 1024]))
        .set_data_page_row_count_limit(dice.pick(&[50, 600, 20_000]))
        .set_max_row_group_row_count(Some(dice.pick(&[400, 1 << 20])))
        .set_bloom_filter_enabled(dice.chance(0.2))
        .set_bloom_filter_max_ndv(500);
    if dice.chance(0.7) {
        properties = properties.set_encoding(Encoding::PLAIN);
    }
    if dice.chance(0.3) {
        properties = properties.set_statistics_enabled(EnabledStatistics::Chunk);
        properties = properties.set_offset_index_disabled(true);
    }
    let mut writer = ArrowWriter::try_new(vec![], batch.schema(), Some(properties.build()))?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

fn condition(dice: &Dice, table: &str, types: &[DataType], depth: usize) -> String {
    let index = dice.below(COLUMNS.len());
    let column = format!("{table}.{}", COLUMNS[index]);
    let value = || {
        let number = dice.pick(&[0, 2, 3, 30, 500]);
        match &types[index] {
            DataType::Utf8 => format!("'{number}'"),
            other => format!("arrow_cast(CAST({number} AS INT), '{other}')"),
        }
    };
    let part = || condition(dice, table, types, depth - 1);
    match dice.below(if depth > 0 { 11 } else { 7 }) {
        0 | 1 => format!(
            "{column} {} {}",
            dice.pick(&["=", "<", ">=", "<>"]),
            value()
        ),
        2 => format!(
            "{column} IN ({}, {}, {}, {})",
            value(),
            value(),
            value(),
            value()
        ),
        3 => format!("{column} IS {} NULL", dice.pick(&["", "NOT"])),
        4 => format!("CAST({column} AS VARCHAR) LIKE '%2%'"),
        5 => format!("{table}.id BETWEEN {} AND 900", dice.pick(&[0, 130, 899])),
        6 => format!("{table}.id % {} = 1", dice.pick(&[2, 50])),
        7 | 8 => format!("({} AND {})", part(), part()),
        _ => format!("({} OR {})", part(), part()),
    }
}

fn query(dice: &Dice, types: &[DataType]) -> String {
    let test = |table| condition(dice, table, types, 2);
    let key = dice.pick(&["a", "a", "b", "id"]);
    let equals = dice.pick(&["=", "=", "=", "IS NOT DISTINCT FROM"]);
    let few = || format!("(SELECT DISTINCT {key} FROM s WHERE {})", test("s"));
    let join = || dice.pick(&["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
    let on = |a: &str, b: &str| format!("({a}.{key} {equals} {b}.{key})");
    match dice.below(8) {
        0 | 1 => format!("SELECT * FROM t WHERE {}", test("t")),
        2 => format!(
            "SELECT t.* FROM {} x {} t ON {}",
            few(),
            join(),
            on("x", "t")
        ),
        3 => {
            let not = dice.pick(&["", "NOT"]);
            format!(
                "SELECT * FROM t WHERE {not} EXISTS (SELECT 1 FROM s WHERE {} AND {})",
                on("s", "t"),
                test("s")
            )
        }
        4 => {
            let inner = dice.pick(&[
                "SELECT KEY, count(c) AS n FROM t GROUP BY KEY",
                "SELECT KEY, count(c) AS n FROM t GROUP BY ROLLUP(KEY)",
                "SELECT KEY, count(*) OVER (PARTITION BY d) AS n FROM t",
                "SELECT KEY, c FROM t ORDER BY 1, 2 LIMIT 70",
                "SELECT KEY, c FROM t UNION ALL SELECT KEY, c FROM s",
            ]);
            let inner = inner.replace("KEY", key);
            format!(
                "SELECT y.* FROM {} x {} ({inner}) y ON {}",
                few(),
                join(),
                on("x", "y")
            )
        }
        5 => format!(
            "SELECT * FROM s WHERE {key} NOT IN (SELECT {key} FROM t WHERE {})",
            test("t")
        ),
        _ => format!(
            "SELECT t.id, t.d, s.id AS other, s.c FROM t {} s ON t.id = s.id {} {} x ON {}",
            join(),
            join(),
            few(),
            on("x", dice.pick(&["s", "t"]))
        ),
    }
}

async fn session(store: &Arc<Store>, mode: Mode, settings: &str) -> Result<SessionContext> {
    let ctx = store.bare_session(mode).await?;
    execute(&ctx, settings).await?;
    for name in ["t", "s"] {
        let options = ParquetReadOptions::default();
        (ctx.register_parquet(name, format!("{URL}/{name}/"), options)).await?;
    }
    Ok(ctx)
}

#[tokio::test]
async fn gives_the_rows_of_stocks_scan() -> Result<()> {
    let (mut cases, mut dropping, mut by_keys) = (0, 0, 0);
    for seed in seeds(25) {
        let (dice, store) = (Dice::new(seed), Arc::new(Store::default()));
        let types = COLUMNS.map(|_| data_type(&dice));
        for (path, rows) in [("t/0", 1500), ("t/1", dice.pick(&[1, 200])), ("s/0", 300)] {
            let bytes = file(&dice, &types, rows)?;
            store.write_bytes(&format!("{path}.parquet"), bytes).await?;
        }
        let views = dice.chance(0.7);
        let views = format!("SET datafusion.execution.parquet.schema_force_view_types = {views}");
        let settings = format!(
            "SET datafusion.execution.target_partitions = {}; \
             SET datafusion.execution.batch_size = {}; \
             SET datafusion.optimizer.repartition_file_min_size = {}; \
             SET datafusion.optimizer.hash_join_single_partition_threshold = {}; {views}",
            dice.between(1..=3),
            dice.pick(&[37, 256, 8192]),
            dice.pick(&[1, 1 << 20]),
            dice.pick(&[0, 1 << 20]),
        );
        let mode = dice.pick(&[Mode::Default, Mode::Forced]);
        let ours = session(&store, mode, &settings).await?;
        // Stock's own dynamic filters have faults.
        let plain = "SET datafusion.optimizer.enable_dynamic_filter_pushdown = false";
        let stock = session(&store, Mode::Stock, &format!("{plain}; {views}")).await?;
        for sql in dice.several(4..=4, || query(&dice, &types)) {
            let Ok(expected) = Answer::of(&stock, &sql).await else {
                continue;
            };
            let plan = ours.sql(&sql).await?.create_physical_plan().await?;
            let found = Answer::of_plan(Arc::clone(&plan), ours.task_ctx()).await?;
            let case = format!("EAGER_SEED={seed}, {types:?}\n{settings}\n{sql}");
            assert_eq!(
                expected.difference(&found),
                None,
                "{case}\n{expected}\n{found}"
            );
            // DataFusion's reader would hide any error of the operator's.
            assert_eq!(counter(&plan, "files_left_to_stock"), 0, "{case}");
            let has_dropped = counter(&plan, "dropped_rows") > 0;
            cases += 1;
            dropping += usize::from(has_dropped);
            by_keys += usize::from(has_dropped && text(&plan).contains("IN keys("));
        }
    }
    println!("{cases} cases: {dropping} dropped rows, {by_keys} of them with a join's keys");
    assert!(cases < 60 || (dropping * 3 > cases && by_keys * 8 > cases));
    Ok(())
}
