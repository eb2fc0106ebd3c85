//! Hourly open, high, low and close from ticks, written as four correlated subqueries.
//!
//! Stock DataFusion cannot plan this query. With the rules it is one scan and one
//! aggregation. Run it with `cargo run --example ohlc`.

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

const TICKS: &str = "
    CREATE TABLE ticks AS
    SELECT CASE WHEN value % 2 = 0 THEN 'ACME' ELSE 'GLOBEX' END AS symbol,
           to_timestamp(1767600000 + value * 5) AS ts,
           100 + (value * 37 % 101) / 10.0 AS price
    FROM range(2160)";

const BARS: &str = "
    SELECT symbol, hour,
      (SELECT price FROM ticks t
       WHERE t.symbol = k.symbol AND date_trunc('hour', t.ts) = k.hour
       ORDER BY ts LIMIT 1) AS open,
      (SELECT max(price) FROM ticks t
       WHERE t.symbol = k.symbol AND date_trunc('hour', t.ts) = k.hour) AS high,
      (SELECT min(price) FROM ticks t
       WHERE t.symbol = k.symbol AND date_trunc('hour', t.ts) = k.hour) AS low,
      (SELECT price FROM ticks t
       WHERE t.symbol = k.symbol AND date_trunc('hour', t.ts) = k.hour
       ORDER BY ts DESC LIMIT 1) AS close
    FROM (SELECT DISTINCT symbol, date_trunc('hour', ts) AS hour FROM ticks) k
    ORDER BY symbol, hour";

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_eager::install(&ctx)?;
    ctx.sql(TICKS).await?;

    let bars = ctx.sql(BARS).await?;
    let explanation = datafusion_eager::explain(&bars).await?;
    println!("{explanation}\n{}\n", explanation.plan());
    bars.show().await
}
