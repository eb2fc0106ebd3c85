//! Stock DataFusion beside the rules, on generated in-memory tables.
//!
//! `cargo bench -- run/` times whole queries, `plan/` their planning alone, and `stress/` the
//! planning of very large queries. `benches/stress` writes those same shapes as SQL files.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};
use datafusion::prelude::SessionContext;
use tokio::runtime::Runtime;

const SHOP: &[&str] = &[
    "CREATE TABLE regions AS
     SELECT value AS id, 'region ' || value AS name FROM range(25)",
    "CREATE TABLE stores AS
     SELECT value AS id, value % 25 AS region, 'store number ' || value AS name,
            value || ' Long Market Street, Springfield' AS address
     FROM range(1000)",
    "CREATE TABLE products AS
     SELECT value AS id, value % 40 AS brand, value % 997 AS size FROM range(100000)",
    "CREATE TABLE visits AS
     SELECT value * 31 % 1000 AS store, value % 60 AS minutes FROM range(10000)",
    "CREATE TABLE sales AS
     SELECT value * 7919 % 1000 AS store, value * 104729 % 100000 AS product,
            value % 7 AS weekday, value % 101 AS amount
     FROM range(1000000)",
];

const QUERIES: &[(&str, &str)] = &[
    (
        "star",
        "SELECT s.name, sum(amount), count(*), avg(amount)
         FROM sales JOIN stores s ON store = s.id GROUP BY s.name",
    ),
    (
        "wide_keys",
        "SELECT s.name, s.address, r.name, sum(amount)
         FROM sales JOIN stores s ON store = s.id JOIN regions r ON s.region = r.id
         GROUP BY s.name, s.address, r.name",
    ),
    (
        "many_to_many",
        "SELECT weekday, sum(minutes), count(*)
         FROM sales JOIN visits ON sales.store = visits.store GROUP BY weekday",
    ),
    (
        "filter_last",
        "SELECT minutes, amount
         FROM sales JOIN visits ON sales.store = visits.store JOIN products p ON product = p.id
         WHERE p.size = 1",
    ),
    (
        "correlated",
        "SELECT id, (SELECT min(amount) FROM sales WHERE store = stores.id) AS low,
                (SELECT max(amount) FROM sales WHERE store = stores.id) AS high
         FROM stores",
    ),
    // The join drops nearly every row, so the rules should leave this one alone.
    (
        "selective_dimension",
        "SELECT brand, sum(amount) FROM sales JOIN products p ON product = p.id
         WHERE p.size = 1 GROUP BY brand",
    ),
];

/// A stock context and one with the rules, holding the same tables.
struct Engines {
    runtime: Runtime,
    contexts: [(&'static str, SessionContext); 2],
}

impl Engines {
    fn new(tables: &[impl AsRef<str>]) -> Self {
        let runtime = Runtime::new().unwrap();
        let (stock, eager) = (SessionContext::new(), SessionContext::new());
        datafusion_eager::install(&eager).unwrap();
        for context in [&stock, &eager] {
            for table in tables {
                runtime.block_on(context.sql(table.as_ref())).unwrap();
            }
        }
        let contexts = [("stock", stock), ("eager", eager)];
        Self { runtime, contexts }
    }

    fn bench(
        &self,
        criterion: &mut Criterion,
        name: &str,
        sql: &str,
        work: impl AsyncFn(&SessionContext, &str),
    ) {
        let (group, query) = name.split_once('/').unwrap();
        let mut group = criterion.benchmark_group(group);
        group.sampling_mode(SamplingMode::Flat);
        for (engine, context) in &self.contexts {
            group.bench_function(BenchmarkId::new(query, engine), |bencher| {
                bencher.iter(|| self.runtime.block_on(work(context, sql)));
            });
        }
        group.finish();
    }
}

async fn run(context: &SessionContext, sql: &str) {
    context.sql(sql).await.unwrap().collect().await.unwrap();
}

/// Goes as far as the physical plan, because cost-based rules may run in the query planner.
async fn plan(context: &SessionContext, sql: &str) {
    let frame = context.sql(sql).await.unwrap();
    frame.create_physical_plan().await.unwrap();
}

fn shop(criterion: &mut Criterion) {
    let engines = Engines::new(SHOP);
    for (name, sql) in QUERIES {
        engines.bench(criterion, &format!("run/{name}"), sql, run);
        engines.bench(criterion, &format!("plan/{name}"), sql, plan);
    }
}

fn stress(criterion: &mut Criterion) {
    let columns = repeat(0..30, ", ", |i| format!("value % {} AS k{i}", 20 + i));
    let tables: Vec<_> = (0..70)
        .map(|i| {
            let rows = if i == 0 { 20_000 } else { 50 + i * 37 % 400 };
            format!("CREATE TABLE t{i} AS SELECT value AS id, value % 101 AS v, {columns} FROM range({rows})")
        })
        .collect();
    let engines = Engines::new(&tables);
    for (name, sql) in stress_queries() {
        engines.bench(criterion, &format!("stress/{name}"), &sql, plan);
    }
}

fn stress_queries() -> [(&'static str, String); 6] {
    let totals =
        |from: String| format!("SELECT t1.v, sum(t0.v), count(*) FROM {from} GROUP BY t1.v");
    let chain = repeat(1..70, " ", |i| {
        format!("JOIN t{i} ON t{}.k0 = t{i}.id", i - 1)
    });
    let star = repeat(1..30, " ", |i| format!("JOIN t{i} ON t0.k{i} = t{i}.id"));
    let clique = repeat(1..16, " ", |i| {
        let edges = repeat(0..i, " AND ", |j| format!("t{j}.k{i} = t{i}.k{j}"));
        format!("JOIN t{i} ON {edges}")
    });
    let subqueries = repeat(0..200, ", ", |i| {
        format!(
            "(SELECT sum(v) FROM t0 WHERE k{} = {}) AS s{i}",
            i % 10,
            i / 10
        )
    });
    let branches = repeat(0..300, " UNION ALL ", |i| {
        format!("SELECT k0, v FROM t{} WHERE id > {}", i % 70, i / 70)
    });
    let terms = repeat(0..300, " OR ", |i| {
        format!("(t0.id = {i} AND t1.v = {})", i % 20)
    });
    [
        ("chain_70", totals(format!("t0 {chain}"))),
        ("star_30", totals(format!("t0 {star}"))),
        ("clique_16", totals(format!("t0 {clique}"))),
        ("subqueries_200", format!("SELECT {subqueries}")),
        (
            "union_300",
            totals(format!("({branches}) t0 JOIN t1 ON t0.k0 = t1.id")),
        ),
        (
            "or_300",
            totals(format!("t0 JOIN t1 ON t0.k0 = t1.id WHERE {terms}")),
        ),
    ]
}

fn repeat(
    range: std::ops::Range<usize>,
    separator: &str,
    item: impl Fn(usize) -> String,
) -> String {
    range.map(item).collect::<Vec<_>>().join(separator)
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3));
    targets = shop, stress
}
criterion_main!(benches);
