//! Rows as a JSON array of objects, one on each line.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, LineDelimited, NullableEncoder, make_encoder,
};
use futures::{Stream, TryStreamExt};

use super::write;
use crate::error::Result;

pub async fn print(mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin) -> Result<()> {
    let mut is_first = true;
    while let Some(batch) = batches.try_next().await? {
        let mut writer = WriterBuilder::new()
            .with_explicit_nulls(true)
            .with_encoder_factory(Arc::new(Floats))
            .build::<_, LineDelimited>(Vec::new());
        writer.write(&batch)?;
        let (lines, mut text) = (writer.into_inner(), Vec::new());
        for row in lines.split(|&byte| byte == b'\n').take(batch.num_rows()) {
            text.extend(if std::mem::take(&mut is_first) {
                b"[\n"
            } else {
                b",\n"
            });
            text.extend(row);
        }
        write(&text)?;
    }
    write(if is_first { b"[]\n" } else { b"\n]\n" })
}

/// Writes NaN and the infinities as strings, where Arrow would write null.
#[derive(Debug)]
struct Floats;

impl EncoderFactory for Floats {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        static PLAIN: LazyLock<EncoderOptions> = LazyLock::new(EncoderOptions::default);
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let encoder = FloatEncoder {
            values: cast(array, &DataType::Float64)?.as_primitive().clone(),
            finite: make_encoder(field, array, &PLAIN)?,
        };
        let nulls = array.logical_nulls();
        Ok(Some(NullableEncoder::new(Box::new(encoder), nulls)))
    }
}

struct FloatEncoder<'a> {
    values: Float64Array,
    finite: NullableEncoder<'a>,
}

impl Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        match self.values.value(row) {
            f64::INFINITY => out.extend(b"\"Infinity\""),
            f64::NEG_INFINITY => out.extend(b"\"-Infinity\""),
            value if value.is_nan() => out.extend(b"\"NaN\""),
            _ => self.finite.encode(row, out),
        }
    }
}
