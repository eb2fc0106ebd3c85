//! Gives the error of a scalar subquery with several rows its own words.
//!
//! A plan raises it by a failing cast, since that needs no function of ours on a worker.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;

use super::relay::{Relay, RelayExec};
use crate::rules::several_rows_in;

/// `input`, which checks that subqueries have one row, without the cast in that check's error.
pub(crate) fn with_plain_errors(input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    RelayExec::plan(PlainErrors, input)
}

#[derive(Debug, Clone)]
struct PlainErrors;

impl Relay for PlainErrors {
    const NAME: &'static str = "SubqueryErrorsExec";

    fn rows(
        &self,
        input: Result<SendableRecordBatchStream>,
        _: &Arc<dyn ExecutionPlan>,
    ) -> Result<SendableRecordBatchStream> {
        let reword = |error: DataFusionError| several_rows_in(&error).unwrap_or(error);
        let rows = input?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            rows.schema(),
            rows.map_err(reword),
        )))
    }
}
