//! Puts a source's name on its errors.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;

use super::relay::{Relay, RelayExec};

/// `input`, which runs a query on the remote `tables`, with their names on its errors.
pub(crate) fn name_errors(tables: String, input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    RelayExec::plan(Remote { tables }, input)
}

#[derive(Debug, Clone)]
struct Remote {
    tables: String,
}

impl Relay for Remote {
    const NAME: &'static str = "RemoteExec";

    fn details(&self) -> Option<String> {
        Some(self.tables.clone())
    }

    fn rows(
        &self,
        input: Result<SendableRecordBatchStream>,
        _: &Arc<dyn ExecutionPlan>,
    ) -> Result<SendableRecordBatchStream> {
        let place = format!("reading the remote table {}", self.tables);
        let name = move |error: DataFusionError| error.context(&place);
        let rows = input.map_err(&name)?;
        let schema = rows.schema();
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            schema,
            rows.map_err(name),
        )))
    }
}
