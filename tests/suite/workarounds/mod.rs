//! Shows each fault that `src/workarounds` steers around, on stock DataFusion.
//!
//! A test has the name of the file that it justifies. When an upgrade fails one, the fault is
//! fixed, and that file can go.

mod logical;
mod physical;

use std::panic::AssertUnwindSafe;
use std::path::Path;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use futures::FutureExt;
use tempfile::TempDir;

use crate::support::answer::Answer;
use crate::support::{Mode, execute};

/// A session of stock DataFusion, in whose statements `DIR` is an empty folder.
struct Stock {
    ctx: SessionContext,
    _folder: TempDir,
}

impl Stock {
    async fn after(script: &str) -> Result<Self> {
        let (ctx, folder) = (Mode::Stock.session().await?, tempfile::tempdir()?);
        execute(
            &ctx,
            &script.replace("DIR", &folder.path().to_string_lossy()),
        )
        .await?;
        Ok(Self {
            ctx,
            _folder: folder,
        })
    }

    /// Asserts that `sql` runs, and gives other rows than the `right` ones in their order.
    async fn is_wrong(&self, sql: &str, right: &[&str]) -> Result<()> {
        let rows = Answer::of(&self.ctx, sql).await?.text();
        let rows: Vec<_> = rows.iter().map(|row| row.join(" ")).collect();
        assert_ne!(rows, right, "stock is now right");
        Ok(())
    }

    /// Asserts that the valid query `sql` panics, or fails with an error that has `text`.
    async fn fails(&self, sql: &str, text: &str) -> Result<()> {
        let frame = self.ctx.sql(sql).await?;
        match AssertUnwindSafe(frame.collect()).catch_unwind().await {
            Ok(Ok(_)) => panic!("stock now runs {sql}"),
            Ok(Err(error)) => assert!(error.to_string().contains(text), "{error}"),
            Err(_) => assert_eq!(text, PANICS),
        }
        Ok(())
    }
}

/// What the error of a task that panicked says.
const PANICS: &str = "panicked";

#[test]
fn every_workaround_has_a_test() -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut tests = String::new();
    for file in std::fs::read_dir(root.join("tests/suite/workarounds"))? {
        tests += &std::fs::read_to_string(file?.path())?;
    }
    for file in std::fs::read_dir(root.join("src/workarounds"))? {
        let path = file?.path().with_extension("");
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        // These two only list the others.
        let is_list = name == "mod" || name == "hazards";
        assert!(is_list || tests.contains(&format!("fn {name}()")), "{name}");
    }
    Ok(())
}
