//! Calls of functions that only a source has.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

/// `name(args)` in a source's SQL. It is NULL only where an argument is.
pub(super) fn call(name: &'static str, args: Vec<Expr>, returns: DataType) -> Expr {
    let function = SourceFunction {
        name,
        returns,
        signature: Signature::variadic_any(Volatility::Immutable),
    };
    ScalarUDF::from(function).call(args)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SourceFunction {
    name: &'static str,
    returns: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for SourceFunction {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = args.arg_fields.iter().any(|arg| arg.is_nullable());
        let field = Field::new(self.name, self.returns.clone(), is_nullable);
        Ok(Arc::new(field))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("only a remote database computes {}", self.name)
    }
}
