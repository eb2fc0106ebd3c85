//! The workload queries against stock, on three versions of the TPC-H tables.

use std::fs;
use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::displayable;
use datafusion::prelude::{SessionContext, col, lit};
use datafusion_eager::Decision;
use datafusion_eager_delta_tests::{Engines, open};
use tpchgen::generators as rows;
use tpchgen_arrow as batches;

use crate::answer::Answer;
use crate::{Result, assert_sampled, check};

const WORKLOADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../benches/workloads");
/// The line items are read whole for statistics at first, and in part once they have doubled.
const SCALE: f64 = 0.01;

/// Queries that must run with an early aggregate.
const SPLIT: [&str; 5] = [
    "aggregates/count_distinct",
    "aggregates/many_to_many",
    "aggregates/product",
    "aggregates/rollup",
    "aggregates/wide_keys",
];

/// Rules that must each change some query, by their cost.
const RULES: [&str; 5] = [
    "eager_aggregation",
    "eager_decorrelation",
    "eager_join_order",
    "eager_predicate_movement",
    "eager_subquery_merging",
];

/// With few parts it saves little, so it is sure to pay only on the first version.
const RESTRICTION: &str = "eager_group_restriction";

macro_rules! generate {
    ($generator:ident, $reader:ident) => {
        batches::$reader::new(rows::$generator::new(SCALE, 1, 1))
            .collect::<Result<Vec<RecordBatch>, _>>()?
    };
}

#[tokio::test(flavor = "multi_thread")]
async fn before_and_after_an_append_and_a_delete() -> Result {
    let (engines, folder) = (Engines::new()?, tempfile::tempdir()?);
    for (name, rows) in [
        ("orders", generate!(OrderGenerator, OrderArrow)),
        ("partsupp", generate!(PartSuppGenerator, PartSuppArrow)),
        ("part", generate!(PartGenerator, PartArrow)),
        ("customer", generate!(CustomerGenerator, CustomerArrow)),
        ("supplier", generate!(SupplierGenerator, SupplierArrow)),
        ("nation", generate!(NationGenerator, NationArrow)),
        ("region", generate!(RegionGenerator, RegionArrow)),
    ] {
        let table = open(&folder.path().join(name)).await?.write(rows).await?;
        engines.register(name, &table).await?;
    }
    let items = generate!(LineItemGenerator, LineItemArrow);
    let count: usize = items.iter().map(RecordBatch::num_rows).sum();
    let table = open(&folder.path().join("lineitem")).await?;
    let write = table.write(items.clone());
    let table = write.with_partition_columns(["l_returnflag"]).await?;
    engines.register("lineitem", &table).await?;
    check_workloads(&engines, count, &[&RULES[..], &[RESTRICTION]].concat()).await?;

    let table = table.write(items).await?;
    engines.register("lineitem", &table).await?;
    check_workloads(&engines, 2 * count, &RULES).await?;

    let delete = table.delete();
    let (table, done) = delete
        .with_predicate(col("l_linenumber").gt(lit(2)))
        .await?;
    let deleted = done.num_deleted_rows.ok_or("Delta counted no rows")?;
    assert!(deleted > count / 2);
    engines.register("lineitem", &table).await?;
    check_workloads(&engines, 2 * count - deleted, &RULES).await
}

/// Checks every answer, that the `rules` fired, and that they saw so many `line_items`.
async fn check_workloads(engines: &Engines, line_items: usize, rules: &[&str]) -> Result {
    let (mut failures, mut decisions, mut split) = (vec![], vec![], vec![]);
    for group in ["aggregates", "joins", "subqueries", "traps"] {
        for entry in fs::read_dir(Path::new(WORKLOADS).join(group))? {
            let file = entry?.file_name().to_string_lossy().into_owned();
            let Some(stem) = file.strip_suffix(".sql") else {
                continue;
            };
            let name = format!("{group}/{stem}");
            let sql = fs::read_to_string(format!("{WORKLOADS}/{name}.sql"))?;
            let reference = format!("{WORKLOADS}/{group}/reference/{file}");
            let expected = on_stock(&engines.stock, &sql, &reference).await?;
            match check(&engines.eager, &sql, &expected).await {
                Err(error) => failures.push(format!("{name}: {error}")),
                Ok(explanation) => {
                    decisions.extend_from_slice(explanation.decisions());
                    if name == "aggregates/wide_keys" {
                        assert_sampled(&explanation, "lineitem", line_items);
                    }
                }
            }
            if SPLIT.contains(&name.as_str()) {
                let plan = engines
                    .eager
                    .sql(&sql)
                    .await?
                    .create_physical_plan()
                    .await?;
                let plan = displayable(plan.as_ref()).indent(false).to_string();
                assert!(plan.contains("DeltaScanExec"), "{name}:\n{plan}");
                assert!(plan.contains("__eager_partial"), "{name}:\n{plan}");
                split.push(name);
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    assert_eq!(split.len(), SPLIT.len(), "{split:?}");
    for &rule in rules {
        let own = || decisions.iter().filter(|decision| decision.rule() == rule);
        let refusals: String = own().map(|decision| format!("\n{decision}")).collect();
        assert!(
            own().any(Decision::taken),
            "{rule} never fired on {line_items} line items:{refusals}"
        );
    }
    Ok(())
}

/// Stock's answer to `sql` or, if it refuses that, to the query in the file `reference`.
async fn on_stock(stock: &SessionContext, sql: &str, reference: &str) -> Result<Answer> {
    if let Ok(answer) = Answer::of(stock, sql).await {
        return Ok(answer);
    }
    let rows = Answer::of(stock, &fs::read_to_string(reference)?).await?;
    let query = stock.sql(sql).await?;
    let fields = query.schema().fields();
    Ok(Answer {
        names: fields.iter().map(|f| f.name().clone()).collect(),
        types: fields.iter().map(|f| f.data_type().clone()).collect(),
        ..rows
    })
}
