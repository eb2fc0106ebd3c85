//! A time limit that works on any runtime, also one without tokio's timer.

use std::pin::pin;
use std::sync::mpsc;
use std::time::Duration;

use datafusion::common::{Result, exec_err};
use futures::channel::oneshot;
use futures::future::{Either, select};

/// The result of `work`, which is dropped if it takes longer than `limit`.
pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let (ring, alarm) = oneshot::channel::<()>();
    // Dropping this ends the thread at once.
    let (_waiting, finished) = mpsc::channel::<()>();
    std::thread::Builder::new().spawn(move || {
        let _ = finished.recv_timeout(limit);
        drop(ring);
    })?;
    match select(pin!(work), alarm).await {
        Either::Left((result, _)) => result,
        Either::Right(_) => exec_err!("no answer within {limit:?}"),
    }
}
