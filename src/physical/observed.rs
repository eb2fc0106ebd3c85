//! Shows the rows of a scan to the statistics, which learn from them.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;
use std::task::Poll;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};

use super::relay::{Relay, RelayExec};
use crate::statistics::Lesson;

/// `scan`, with its rows shown to `lesson`.
pub(crate) fn observed(scan: Arc<dyn ExecutionPlan>, lesson: Lesson) -> Arc<dyn ExecutionPlan> {
    RelayExec::plan(Observed(Arc::new(lesson)), scan)
}

#[derive(Clone)]
struct Observed(Arc<Lesson>);

impl Debug for Observed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAME)
    }
}

impl Relay for Observed {
    const NAME: &'static str = "ObservedExec";
    // The rows would then be those of this query, and not of the table.
    const FILTERS_BELOW: bool = false;

    fn rows(
        &self,
        input: Result<SendableRecordBatchStream>,
        partitions: usize,
    ) -> Result<SendableRecordBatchStream> {
        let (mut rows, mut lesson) = (input?, Some(Arc::clone(&self.0)));
        let schema = rows.schema();
        let shown = stream::poll_fn(move |context| {
            let polled = rows.poll_next_unpin(context);
            match &polled {
                Poll::Ready(Some(Ok(batch))) => lesson.iter().for_each(|lesson| lesson.see(batch)),
                Poll::Ready(Some(Err(_))) => lesson = None,
                Poll::Ready(None) => lesson
                    .take()
                    .iter()
                    .for_each(|lesson| lesson.finish(partitions)),
                Poll::Pending => {}
            }
            polled
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, shown)))
    }
}
