//! Chooses the batches of Arrow files to sample. A batch can only be read whole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use datafusion::arrow::ipc::reader::read_footer_length;
use datafusion::arrow::ipc::{Block, root_as_footer};
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::object_store::ObjectStoreExt;
use futures::future::try_join_all;

use super::layout::{BLOCKS, steps};
use super::pieces::{File, Part, Piece, places, spare_bytes};

/// The footer's length and a mark end the file.
const TRAILER_BYTES: u64 = 10;

/// The batches at as many places as the budget allows, and the bytes in them all.
pub(super) async fn batches<'a>(
    files: &[File<'a>],
    session: &dyn Session,
) -> Result<Option<(Vec<Piece<'a>>, f64)>> {
    let places = places(files);
    let wanted: BTreeSet<_> = places.iter().map(|(file, _)| *file).collect();
    let fetches: Vec<_> = wanted.iter().map(|at| spans(files[*at], session)).collect();
    let all: BTreeMap<_, _> = wanted.iter().zip(try_join_all(fetches).await?).collect();
    let batch_at = |(file, share): &(usize, f64)| {
        let own = all.get(file)?;
        let span = own.get((share * own.len() as f64) as usize)?;
        Some((*file, span.start, span.end))
    };
    Ok(steps().find_map(|step| {
        let chosen = places.iter().take(BLOCKS).skip(step / 2).step_by(step);
        let chosen: BTreeSet<_> = chosen.filter_map(batch_at).collect();
        let bytes = chosen
            .iter()
            .map(|(_, start, end)| *end as f64 - *start as f64);
        let bytes: f64 = bytes.sum();
        let piece = |(file, start, end)| Piece {
            of: files[file],
            part: Part::Bytes(start..end),
        };
        (bytes > 0.0 && bytes <= spare_bytes(0.0, session))
            .then(|| (chosen.into_iter().map(piece).collect(), bytes))
    }))
}

/// Where each batch of a file lies.
async fn spans(File { file, scan }: File<'_>, session: &dyn Session) -> Result<Vec<Range<i64>>> {
    let store = session.runtime_env().object_store(&scan.object_store_url)?;
    let damaged = || exec_datafusion_err!("{} has no Arrow footer", file.path());
    let size = file.object_meta.size;
    let end = size.checked_sub(TRAILER_BYTES).ok_or_else(damaged)?;
    let trailer = store.get_range(file.path(), end..size).await?;
    let length = read_footer_length(trailer[..].try_into().map_err(|_| damaged())?)?;
    let start = end.checked_sub(length as u64).ok_or_else(damaged)?;
    let footer = store.get_range(file.path(), start..end).await?;
    let footer = root_as_footer(&footer).map_err(|_| damaged())?;
    let span = |block: &Block| {
        let length = (block.bodyLength()).saturating_add(block.metaDataLength().into());
        block.offset()..block.offset().saturating_add(length)
    };
    Ok(footer.recordBatches().iter().flatten().map(span).collect())
}
