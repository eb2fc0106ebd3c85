//! Shows the rows of a scan to the statistics, which learn from them.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;
use std::task::Poll;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, PhysicalExpr};
use futures::{StreamExt, stream};

use super::relay::{Relay, RelayExec};
use crate::statistics::Lesson;

/// `scan`, with its rows shown to `lesson`.
pub(crate) fn observed(scan: Arc<dyn ExecutionPlan>, lesson: Lesson) -> Arc<dyn ExecutionPlan> {
    let observed = Observed {
        lesson: Arc::new(lesson),
        planned: expressions(&scan).unwrap_or_default(),
    };
    RelayExec::plan(observed, scan)
}

#[derive(Clone)]
struct Observed {
    lesson: Arc<Lesson>,
    /// The expressions of the scan as its provider planned it.
    planned: Vec<Arc<dyn PhysicalExpr>>,
}

fn expressions(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let mut all = vec![];
    plan.apply(|node| {
        node.apply_expressions(&mut |expr| {
            all.push(Arc::clone(expr));
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(all)
}

impl Debug for Observed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAME)
    }
}

impl Relay for Observed {
    const NAME: &'static str = "ObservedExec";

    fn rows(
        &self,
        input: Result<SendableRecordBatchStream>,
        plan: &Arc<dyn ExecutionPlan>,
    ) -> Result<SendableRecordBatchStream> {
        // A scan that took a filter gives the rows of this query, and not those of the table.
        if !expressions(plan).is_ok_and(|all| all.iter().all(|expr| self.planned.contains(expr))) {
            return input;
        }
        let partitions = plan.output_partitioning().partition_count();
        let (mut rows, mut lesson) = (input?, Some(Arc::clone(&self.lesson)));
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
