//! Ballista and datafusion-distributed clusters, inside this process. They stop with its runtime.

use ballista::prelude::{SessionConfigExt, SessionContextExt};
use ballista_core::serde::BallistaCodec;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{DistributedExt, SessionStateBuilderExt, Worker, WorkerResolver};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio_stream::wrappers::TcpListenerStream;
use tonic::transport::Server;
use url::Url;

use crate::Error;

const WORKERS: usize = 2;
const PARTITIONS: usize = 4;

/// A runtime with the stacks that Ballista's own scheduler program has. In a dev build,
/// tokio's default is too small for a scheduler that is given a deep plan.
pub fn runtime() -> Result<Runtime, Error> {
    let mut builder = Builder::new_multi_thread();
    Ok(builder.thread_stack_size(32 << 20).enable_all().build()?)
}

/// A builder for a Ballista session, in which every shuffle goes through Arrow Flight.
pub fn ballista_builder() -> SessionStateBuilder {
    let config = SessionConfig::new_with_ballista()
        .with_target_partitions(PARTITIONS)
        .with_ballista_shuffle_reader_force_remote_read(true);
    SessionStateBuilder::new()
        .with_config(config)
        .with_default_features()
}

/// A client of a new Ballista scheduler and its executors. None of them has the rules.
pub async fn ballista() -> Result<SessionContext, Error> {
    let address = ballista_scheduler::standalone::new_standalone_scheduler().await?;
    let url = format!("http://localhost:{}", address.port());
    for _ in 0..WORKERS {
        let scheduler = SchedulerGrpcClient::connect(url.clone()).await?;
        let (cores, codec) = (PARTITIONS / WORKERS, BallistaCodec::default());
        ballista_executor::new_standalone_executor(scheduler, cores, codec).await?;
    }
    Ok(SessionContext::remote_with_state(&url, ballista_builder().build()).await?)
}

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>, DataFusionError> {
        Ok(self.0.clone())
    }
}

/// A coordinator of new datafusion-distributed workers. None of them has the rules.
pub async fn distributed() -> Result<SessionContext, Error> {
    let mut urls = vec![];
    for _ in 0..WORKERS {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        urls.push(Url::parse(&format!("http://{}", listener.local_addr()?))?);
        let worker = Server::builder().add_service(Worker::default().into_worker_server());
        tokio::spawn(worker.serve_with_incoming(TcpListenerStream::new(listener)));
    }
    let state = SessionStateBuilder::new()
        .with_default_features()
        .with_config(SessionConfig::new().with_target_partitions(PARTITIONS / WORKERS))
        .with_distributed_planner()
        .with_distributed_worker_resolver(Workers(urls))
        // Spreads even a small table over all the workers.
        .with_distributed_file_scan_config_bytes_per_partition(1)?
        .build();
    Ok(SessionContext::new_with_state(state))
}
