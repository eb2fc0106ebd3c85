//! Tables on two PostgreSQL servers or SQLite databases, against the same rows in one local table.

mod failures;
mod settings;
mod shapes;
mod speed;
mod sqlite;
mod values;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::SessionContext;
use datafusion_eager::{Reason, explain};
use datafusion_eager_distributed_tests::postgres::Server;

use crate::answer::Answer;
use crate::{Failures, Result, nodes, run, same};

/// The same tables and views in three sessions.
struct Sessions {
    /// Federation with the rules.
    eager: SessionContext,
    /// Federation without them.
    stock: SessionContext,
    /// Stock DataFusion, with every table and view as one memory table.
    local: SessionContext,
}

fn federated() -> SessionContext {
    SessionContext::new_with_state(datafusion_federation::default_session_state())
}

impl Sessions {
    fn new() -> Result<Self> {
        let eager = federated();
        datafusion_eager::install(&eager)?;
        Ok(Self {
            eager,
            stock: federated(),
            local: SessionContext::new(),
        })
    }

    /// Creates a table on `server` from `select`. Its name there is not its `name` here.
    async fn remote(&self, name: &str, server: Server, select: &str) -> Result {
        let there = format!("{} {name}", self.eager.session_id());
        let create = format!(r#"CREATE TABLE "{there}" AS {select}; ANALYZE "{there}""#);
        server.execute(&create).await?;
        self.register(name, server.table(&there).await?).await
    }

    /// Gives a federated `table` its `name` here.
    async fn register(&self, name: &str, table: Arc<dyn TableProvider>) -> Result {
        self.eager.register_table(name, Arc::clone(&table))?;
        self.stock.register_table(name, table)?;
        self.copy(name).await
    }

    /// Creates a `TABLE` or a `VIEW` on the coordinator.
    async fn create(&self, kind: &str, name: &str, select: &str) -> Result {
        for ctx in [&self.eager, &self.stock] {
            ctx.sql(&format!("CREATE {kind} {name} AS {select}"))
                .await?;
        }
        self.copy(name).await
    }

    /// Creates the view `name` of two shards, each made by `select` from a range of `id`.
    async fn sharded(&self, name: &str, rows: usize, select: &str) -> Result {
        for (index, server) in Server::both()?.into_iter().enumerate() {
            let (first, last) = (index * rows / 2, (index + 1) * rows / 2 - 1);
            let select = format!("{select} FROM generate_series({first}, {last}) id");
            self.remote(&format!("{name}_{index}"), server, &select)
                .await?;
        }
        let union = format!("SELECT * FROM {name}_0 UNION ALL SELECT * FROM {name}_1");
        self.create("VIEW", name, &union).await
    }

    async fn copy(&self, name: &str) -> Result {
        let rows = self.stock.sql(&format!("SELECT * FROM {name}")).await?;
        let schema = Arc::clone(rows.schema().inner());
        let batches = rows.collect().await?;
        let schema = batches.first().map_or(schema, |batch| batch.schema());
        let table = MemTable::try_new(schema, vec![batches])?;
        self.local.register_table(name, Arc::new(table))?;
        Ok(())
    }

    /// Checks the answer to each query, and the rows that each source ships, fewest first.
    async fn check(&self, cases: &[(&str, &[usize])]) {
        let mut failures = Failures::default();
        println!("\n{:>14} {:>11}  query", "rows without", "with rules");
        for (sql, expected) in cases {
            failures.note(sql, self.check_one(sql, expected).await);
        }
        failures.assert_none();
    }

    /// Checks each query's one row, and that every source's SQL has the given text.
    async fn check_sent(&self, cases: &[(&str, &str, &str)]) {
        self.check_sql(cases, true).await
    }

    /// Checks each query's one row, and that no source's SQL has the given text.
    async fn check_withheld(&self, cases: &[(&str, &str, &str)]) {
        self.check_sql(cases, false).await
    }

    async fn check_sql(&self, cases: &[(&str, &str, &str)], is_sent: bool) {
        let mut failures = Failures::default();
        for (sql, row, text) in cases {
            let outcome = self.answer(sql).await.and_then(|(answer, plan)| {
                let (lines, sent) = (answer.lines(), sent(&plan));
                let is_as_expected = sent.iter().all(|sql| sql.contains(text) == is_sent);
                match lines == [*row] && !sent.is_empty() && is_as_expected {
                    true => Ok(()),
                    false => Err(format!("got {lines:?} from\n{}", sent.join("\n")).into()),
                }
            });
            failures.note(sql, outcome);
        }
        failures.assert_none();
    }

    /// The answer with the rules and its plan, provided that it is stock's and no rule failed.
    async fn answer(&self, sql: &str) -> Result<(Answer, Arc<dyn ExecutionPlan>)> {
        let (answer, plan) = run(&self.eager, sql).await?;
        same(&Answer::of(&self.local, sql).await?, &answer)?;
        let explanation = explain(&self.eager.sql(sql).await?).await?;
        let mut reasons = explanation.decisions().iter().map(|d| d.reason());
        if reasons.any(|reason| matches!(reason, Some(Reason::Internal(_)))) {
            return Err(explanation.to_string().into());
        }
        Ok((answer, plan))
    }

    async fn check_one(&self, sql: &str, expected: &[usize]) -> Result {
        let (_, plan) = self.answer(sql).await?;
        let after = shipped(&plan);
        let total = |rows: &[usize]| rows.iter().sum::<usize>().to_string();
        let before = run(&self.stock, sql).await;
        let before = before.map_or("fails".into(), |(_, plan)| total(&shipped(&plan)));
        let words: Vec<_> = sql.split_whitespace().collect();
        println!("{before:>14} {:>11}  {}", total(&after), words.join(" "));
        match after == expected {
            true => Ok(()),
            false => Err(format!("shipped {after:?}:\n{}", sent(&plan).join("\n")).into()),
        }
    }
}

/// The rows that arrived from each remote query, fewest first.
fn shipped(plan: &Arc<dyn ExecutionPlan>) -> Vec<usize> {
    let mut arrivals = nodes(plan);
    arrivals.retain(|node| node.name() == "SchemaCastScanExec");
    let rows = |node: &Arc<dyn ExecutionPlan>| node.metrics()?.output_rows();
    let mut rows: Vec<_> = arrivals.iter().map(|n| rows(n).unwrap_or(0)).collect();
    rows.sort();
    rows
}

/// The SQL of each remote query.
fn sent(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    let text = displayable(plan.as_ref()).indent(false).to_string();
    let queries = text.lines().filter_map(|line| line.split_once("base_sql="));
    queries.map(|(_, sql)| sql.to_owned()).collect()
}
