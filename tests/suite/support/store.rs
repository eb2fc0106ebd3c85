//! An object store in memory that counts its reads, and can delay, fail or stall them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use futures::stream::BoxStream;
use parking_lot::Mutex;

use super::{Mode, shops};

pub const URL: &str = "memory://tables";

#[derive(Debug, Default)]
pub struct Store {
    files: InMemory,
    reads: AtomicUsize,
    bytes: AtomicUsize,
    lists: AtomicUsize,
    latency: Mutex<Duration>,
    failures_left: AtomicUsize,
    stalls: AtomicBool,
    /// Each stalled read holds a clone of this.
    stalled: Arc<()>,
}

/// What was asked of a store.
#[derive(Debug)]
pub struct Traffic {
    pub reads: usize,
    pub bytes: usize,
    pub lists: usize,
}

impl Store {
    /// A store with the files `sales.parquet` and `shops.parquet`.
    pub async fn with_shops() -> datafusion::error::Result<Arc<Self>> {
        let store = Arc::new(Self::default());
        store
            .write("sales.parquet", &shops::sales(shops::SALES, shops::SHOPS))
            .await?;
        store
            .write("shops.parquet", &shops::shops(shops::SHOPS))
            .await?;
        Ok(store)
    }

    pub async fn write(&self, path: &str, rows: &RecordBatch) -> datafusion::error::Result<()> {
        self.write_bytes(path, shops::parquet(rows)?).await
    }

    pub async fn write_bytes(&self, path: &str, bytes: Vec<u8>) -> datafusion::error::Result<()> {
        self.files.put(&path.into(), bytes.into()).await?;
        Ok(())
    }

    /// A session without tables that finds this store at [`URL`].
    pub async fn bare_session(
        self: &Arc<Self>,
        mode: Mode,
    ) -> datafusion::error::Result<SessionContext> {
        let ctx = mode.session().await?;
        ctx.register_object_store(ObjectStoreUrl::parse(URL)?.as_ref(), self.clone());
        Ok(ctx)
    }

    /// A session with `sales` and `shops` registered as Parquet tables.
    pub async fn session(
        self: &Arc<Self>,
        mode: Mode,
    ) -> datafusion::error::Result<SessionContext> {
        let ctx = self.bare_session(mode).await?;
        for name in ["sales", "shops"] {
            let path = format!("{URL}/{name}.parquet");
            ctx.register_parquet(name, path, ParquetReadOptions::default())
                .await?;
        }
        Ok(ctx)
    }

    /// The reads of file contents since the last call.
    pub fn take_reads(&self) -> usize {
        self.reads.swap(0, SeqCst)
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        Traffic {
            reads: self.take_reads(),
            bytes: self.bytes.swap(0, SeqCst),
            lists: self.lists.swap(0, SeqCst),
        }
    }

    /// Each read will take this long.
    pub fn delay(&self, latency: Duration) {
        *self.latency.lock() = latency;
    }

    pub fn fail_next_reads(&self, count: usize) {
        self.failures_left.store(count, SeqCst);
    }

    pub fn failures_left(&self) -> usize {
        self.failures_left.load(SeqCst)
    }

    /// Reads that start while this is on never finish.
    pub fn stall(&self, on: bool) {
        self.stalls.store(on, SeqCst);
    }

    /// The stalled reads that someone still waits for.
    pub fn stalled_reads(&self) -> usize {
        Arc::strong_count(&self.stalled) - 1
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(URL)
    }
}

#[async_trait]
impl ObjectStore for Store {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if !options.head {
            self.reads.fetch_add(1, SeqCst);
            if self.stalls.load(SeqCst) {
                let _waiting = Arc::clone(&self.stalled);
                std::future::pending::<()>().await;
            }
            if self
                .failures_left
                .fetch_update(SeqCst, SeqCst, |n| n.checked_sub(1))
                .is_ok()
            {
                let source = "this read was set to fail".into();
                return Err(Error::Generic { store: URL, source });
            }
        }
        // Lets concurrent queries interleave, as they would over a real store.
        tokio::task::yield_now().await;
        let (is_read, latency) = (!options.head, *self.latency.lock());
        if !latency.is_zero() {
            tokio::time::sleep(latency).await;
        }
        let result = self.files.get_opts(location, options).await?;
        if is_read {
            self.bytes
                .fetch_add((result.range.end - result.range.start) as usize, SeqCst);
        }
        Ok(result)
    }

    async fn put_opts(
        &self,
        at: &Path,
        data: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.files.put_opts(at, data, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(location, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.lists.fetch_add(1, SeqCst);
        self.files.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.lists.fetch_add(1, SeqCst);
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}
