//! The plan node for rows that several parts of a query read.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

/// The rows of `input`. Nodes that point to the very same input share one run of it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct Shared {
    pub input: Arc<LogicalPlan>,
    /// How many nodes share it.
    pub uses: usize,
}

impl Shared {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }

    pub fn into_plan(self) -> Arc<LogicalPlan> {
        let node = Arc::new(self);
        Arc::new(LogicalPlan::Extension(Extension { node }))
    }
}

impl UserDefinedLogicalNodeCore for Shared {
    fn name(&self) -> &str {
        "Shared"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "Shared: uses={}", self.uses)
    }

    /// A node whose input was changed no longer shares it.
    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let [input] = take_function_args("Shared", inputs)?;
        Ok(match input == *self.input {
            true => self.clone(),
            false => Self {
                input: Arc::new(input),
                uses: 1,
            },
        })
    }
}
