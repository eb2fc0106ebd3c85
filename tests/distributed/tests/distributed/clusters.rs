//! The workload queries on both cluster engines, against one node.

use std::fs::{self, File};
use std::path::Path;
use std::sync::LazyLock;

use ballista::prelude::SessionContextExt;
use ballista_core::execution_plans::DistributedQueryExec;
use datafusion::arrow::array::RecordBatchReader;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::metrics::MetricValue;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_distributed::{
    DistributedMetricsFormat, display_plan_ascii, rewrite_distributed_plan_with_metrics,
};
use datafusion_eager::{Eager, explain, install};
use datafusion_eager_distributed_tests::clusters::{
    ballista, ballista_builder, distributed, runtime,
};
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use datafusion_proto::protobuf::LogicalPlanNode;
use tokio::sync::OnceCell;
use tpchgen::generators as rows;
use tpchgen_arrow as batches;

use crate::answer::Answer;
use crate::{Failures, Result, nodes, run, same};

const WORKLOADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../benches/workloads");
/// The TPC-H scale factor, unless `EAGER_SCALE` gives another.
const SCALE: f64 = 0.01;
/// Small enough that each worker gets row groups to scan.
const ROW_GROUP_ROWS: usize = 4096;

/// Queries whose stages must be seen to compute an early aggregate.
const SPLIT: [&str; 5] = [
    "aggregates/count_distinct",
    "aggregates/many_to_many",
    "aggregates/product",
    "aggregates/rollup",
    "aggregates/wide_keys",
];
/// What an early aggregate calls its results.
const PARTIAL: &str = "__eager_partial";

/// Rules that must each change some query.
const RULES: [&str; 6] = [
    "eager_aggregation",
    "eager_decorrelation",
    "eager_group_restriction",
    "eager_join_order",
    "eager_predicate_movement",
    "eager_subquery_merging",
];

macro_rules! tables {
    ($scale:ident; $($name:literal: $generator:ident, $reader:ident;)+) => {
        [$(($name, Box::new(batches::$reader::new(rows::$generator::new($scale, 1, 1)))
            as Box<dyn RecordBatchReader>)),+]
    };
}

/// The name and the file of each TPC-H table.
static TABLES: LazyLock<Vec<(&str, String)>> = LazyLock::new(|| {
    let scale = std::env::var("EAGER_SCALE").map_or(Ok(SCALE), |text| text.parse());
    let scale = scale.expect("EAGER_SCALE is a number");
    let tables = tables! {
        scale;
        "lineitem": LineItemGenerator, LineItemArrow;
        "orders": OrderGenerator, OrderArrow;
        "partsupp": PartSuppGenerator, PartSuppArrow;
        "part": PartGenerator, PartArrow;
        "customer": CustomerGenerator, CustomerArrow;
        "supplier": SupplierGenerator, SupplierArrow;
        "nation": NationGenerator, NationArrow;
        "region": RegionGenerator, RegionArrow;
    };
    let write = |(name, reader): (_, Box<dyn RecordBatchReader>)| -> Result<_> {
        let path = format!("{}/cluster_{name}.parquet", env!("CARGO_TARGET_TMPDIR"));
        let properties = WriterProperties::builder()
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .build();
        let mut file =
            ArrowWriter::try_new(File::create(&path)?, reader.schema(), Some(properties))?;
        for batch in reader {
            file.write(&batch?)?;
        }
        file.close()?;
        Ok((name, path))
    };
    let written: Result<_> = tables.into_iter().map(write).collect();
    written.expect("the TPC-H tables are written")
});

async fn with_tables(ctx: SessionContext) -> Result<SessionContext> {
    for (name, path) in TABLES.iter() {
        ctx.register_parquet(*name, path, ParquetReadOptions::default())
            .await?;
    }
    Ok(ctx)
}

async fn with_rules(ctx: SessionContext) -> Result<SessionContext> {
    install(&ctx)?;
    with_tables(ctx).await
}

struct Workload {
    name: String,
    sql: String,
    /// Stock DataFusion's on one node: to the query or, if it refuses that, to its reference.
    answer: Answer,
}

async fn workloads() -> Result<&'static [Workload]> {
    static ALL: OnceCell<Vec<Workload>> = OnceCell::const_new();
    Ok(ALL.get_or_try_init(read_workloads).await?)
}

async fn read_workloads() -> Result<Vec<Workload>> {
    let stock = with_tables(SessionContext::new()).await?;
    let root = Path::new(WORKLOADS);
    let mut all = vec![];
    for group in ["aggregates", "joins", "subqueries", "traps"] {
        for entry in fs::read_dir(root.join(group))? {
            let file = entry?.file_name().to_string_lossy().into_owned();
            let Some(stem) = file.strip_suffix(".sql") else {
                continue;
            };
            let sql = fs::read_to_string(root.join(group).join(&file))?;
            let answer = match Answer::of(&stock, &sql).await {
                Ok(answer) => answer,
                Err(_) => {
                    let reference = root.join(group).join("reference").join(&file);
                    let rows = Answer::of(&stock, &fs::read_to_string(reference)?).await?;
                    let schema = stock.sql(&sql).await?.schema().clone();
                    let names = schema.fields().iter().map(|f| f.name().clone()).collect();
                    let types = schema
                        .fields()
                        .iter()
                        .map(|f| f.data_type().clone())
                        .collect();
                    Answer {
                        names,
                        types,
                        ..rows
                    }
                }
            };
            let name = format!("{group}/{stem}");
            all.push(Workload { name, sql, answer });
        }
    }
    all.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(all)
}

fn sql_of(workload: &str) -> Result<String> {
    Ok(fs::read_to_string(format!("{WORKLOADS}/{workload}.sql"))?)
}

/// What a cluster did for one query.
struct Job {
    answer: Answer,
    /// The plans that ran.
    stages: String,
    /// The bytes that the stages read from each other.
    shuffled: f64,
}

impl Job {
    async fn run(ctx: &SessionContext, sql: &str) -> Result<Self> {
        let (answer, plan) = run(ctx, sql).await?;
        let mut shuffled = 0.0;
        let stages = match plan.downcast_ref::<DistributedQueryExec<LogicalPlanNode>>() {
            // Ballista's client has its metrics only as text, such as `decoded_bytes=1.25 M,`.
            Some(job) => {
                let stages = job
                    .explain_executed_plan(&ctx.copied_config(), true)
                    .await?;
                for rest in stages.split("decoded_bytes=").skip(1) {
                    let count = rest.split([',', ']']).next().unwrap_or(rest);
                    shuffled += count
                        .replace(" K", "e3")
                        .replace(" M", "e6")
                        .parse::<f64>()?;
                }
                stages
            }
            None => {
                let format = DistributedMetricsFormat::Aggregated;
                let plan = rewrite_distributed_plan_with_metrics(plan, format).await?;
                for metrics in nodes(&plan).iter().filter_map(|node| node.metrics()) {
                    let values = metrics.iter().map(|metric| metric.value());
                    let bytes = values.filter(|value| value.name() == "bytes_transferred");
                    shuffled += bytes.map(MetricValue::as_usize).sum::<usize>() as f64;
                }
                display_plan_ascii(plan.as_ref(), false)
            }
        };
        Ok(Self {
            answer,
            stages,
            shuffled,
        })
    }
}

/// Checks every answer, and that the rules changed what the cluster ran.
async fn check_workloads(ctx: &SessionContext) -> Result {
    let (mut failures, mut fired) = (Failures::default(), vec![]);
    for Workload { name, sql, answer } in workloads().await? {
        let check = async {
            let job = Job::run(ctx, sql).await?;
            same(answer, &job.answer)?;
            fired.extend(explain(&ctx.sql(sql).await?).await?.fired());
            let is_split = job.stages.contains(PARTIAL) && job.shuffled > 0.0;
            match is_split || !SPLIT.contains(&name.as_str()) {
                true => Ok(()),
                false => Err(format!("no worker aggregated early:\n{}", job.stages).into()),
            }
        };
        failures.note(name, check.await);
    }
    failures.assert_none();
    for rule in RULES {
        assert!(fired.contains(&rule), "{rule} never fired");
    }
    Ok(())
}

async fn check_workloads_forced(ctx: &SessionContext) -> Result {
    ctx.sql("SET eager.force = true").await?;
    check_workloads(ctx).await
}

async fn check_shuffles(ctx: &SessionContext) -> Result {
    for name in ["aggregates/wide_keys", "aggregates/many_to_many"] {
        let job = async |enabled| {
            ctx.sql(&format!("SET eager.enabled = {enabled}")).await?;
            Job::run(ctx, &sql_of(name)?).await
        };
        let (stock, eager) = (job(false).await?, job(true).await?);
        same(&stock.answer, &eager.answer)?;
        assert!(!stock.stages.contains(PARTIAL) && eager.stages.contains(PARTIAL));
        let (before, after) = (stock.shuffled, eager.shuffled);
        println!("{name}: {before:.0} bytes shuffled without the rules, {after:.0} with");
        assert!(before > 0.0 && after > 0.0, "{name} ran on one node");
    }
    Ok(())
}

#[test]
fn ballista_with_the_rules_on_the_client() -> Result {
    runtime()?.block_on(async {
        let ctx = with_rules(ballista().await?).await?;
        check_workloads(&ctx).await?;
        check_workloads_forced(&ctx).await
    })
}

#[test]
fn ballista_optimizes_again_on_the_scheduler() -> Result {
    runtime()?.block_on(async {
        let state = Eager::new().apply(ballista_builder()).build();
        let ctx = with_rules(SessionContext::standalone_with_state(state).await?).await?;
        check_workloads(&ctx).await
    })
}

#[test]
fn ballista_replaces_the_planner() -> Result {
    runtime()?.block_on(async {
        let state = Eager::new().apply(ballista_builder()).build();
        let ctx = with_tables(SessionContext::standalone_with_state(state).await?).await?;
        let sql = &sql_of("aggregates/many_to_many")?;
        let expected = Answer::of(&with_tables(SessionContext::new()).await?, sql).await?;
        let is_split = async || -> Result<bool> {
            let plan = ctx.sql(sql).await?.into_optimized_plan()?;
            Ok(plan.to_string().contains(PARTIAL))
        };
        // The client has no statistics, but this scheduler has the rules and reads its own.
        assert!(!is_split().await?);
        assert!(Job::run(&ctx, sql).await?.stages.contains(PARTIAL));
        for table in ["lineitem", "partsupp"] {
            datafusion_eager::analyze(&ctx, table).await?;
        }
        assert!(is_split().await?);
        let job = Job::run(&ctx, sql).await?;
        assert!(job.stages.contains(PARTIAL));
        same(&expected, &job.answer)
    })
}

#[test]
fn ballista_shuffles() -> Result {
    runtime()?.block_on(async { check_shuffles(&with_rules(ballista().await?).await?).await })
}

#[test]
fn distributed_with_the_rules_on_the_coordinator() -> Result {
    runtime()?.block_on(async {
        let ctx = with_rules(distributed().await?).await?;
        check_workloads(&ctx).await?;
        check_workloads_forced(&ctx).await
    })
}

#[test]
fn distributed_shuffles() -> Result {
    runtime()?.block_on(async { check_shuffles(&with_rules(distributed().await?).await?).await })
}

/// Joins that differ from a plain one only by a flag, which must reach the workers.
#[test]
fn joins_keep_their_treatment_of_nulls() -> Result {
    runtime()?.block_on(async {
        let queries = [
        "SELECT n_name, sum(l_quantity) FROM lineitem JOIN nation
         ON nullif(l_linenumber, 1) IS NOT DISTINCT FROM nullif(n_nationkey, 1) GROUP BY n_name",
        "SELECT l_returnflag, count(*) FROM lineitem
         WHERE l_suppkey NOT IN (SELECT nullif(n_nationkey, 1) FROM nation) GROUP BY l_returnflag",
        "SELECT l_returnflag, count(*) FROM (SELECT *, nullif(l_suppkey, 50) AS k FROM lineitem)
         WHERE k NOT IN (SELECT n_nationkey FROM nation) GROUP BY l_returnflag",
    ];
        let stock = with_tables(SessionContext::new()).await?;
        let mut failures = Failures::default();
        for cluster in [ballista().await?, distributed().await?] {
            let ctx = with_rules(cluster).await?;
            ctx.sql("SET eager.force = true").await?;
            for sql in queries {
                let expected = Answer::of(&stock, sql).await?;
                let check = async { same(&expected, &Answer::of(&ctx, sql).await?) };
                failures.note(sql, check.await);
            }
        }
        failures.assert_none();
        Ok(())
    })
}

#[tokio::test]
async fn a_physical_plan_with_a_shared_part_can_be_shipped() -> Result<()> {
    let ctx = SessionContext::new();
    install(&ctx)?;
    let table = "CREATE TABLE t AS SELECT value % 10 AS k, value AS x FROM range(100)";
    ctx.sql(table).await?;
    ctx.sql("SET eager.force = true").await?;
    let sql = "WITH c AS (SELECT k, sum(x) AS s FROM t GROUP BY k) \
               SELECT a.k FROM c a JOIN c b ON a.s < b.s";
    let plan = ctx.sql(sql).await?.create_physical_plan().await?;
    let text = displayable(plan.as_ref()).indent(false).to_string();
    assert!(text.contains("SharedExec"), "{text}");

    let decoded = physical_plan_from_bytes(&physical_plan_to_bytes(plan)?, &ctx.task_ctx())?;
    let batches = collect(decoded, ctx.task_ctx()).await?;
    assert_eq!(
        batches.iter().map(|rows| rows.num_rows()).sum::<usize>(),
        45
    );
    Ok(())
}
