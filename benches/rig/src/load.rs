//! A closed loop: each caller makes its next request when the last one has been answered.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep_until;
use url::Url;

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Load {
    pub url: Url,
    #[arg(long)]
    callers: usize,
    #[arg(long)]
    seconds: f64,
    /// Seconds from one request of a caller to its next. The callers are spread evenly over them
    #[arg(long, default_value_t = 0.0)]
    period: f64,
    /// How many nodes are read in turn
    #[arg(long, default_value_t = 1000)]
    pub nodes: usize,
}

pub trait Caller {
    /// A caller's request number `step`, from 1 on. Fails unless the answer is right.
    async fn ask(&mut self, caller: usize, step: usize) -> anyhow::Result<()>;
}

impl Load {
    pub fn address(&self) -> anyhow::Result<SocketAddr> {
        self.url.socket_addrs(|| None)?.pop().context("the URL has no address")
    }

    /// Prints the seconds taken, each caller's count of requests, and latencies in milliseconds.
    pub async fn run<C: Caller>(
        &self,
        connect: impl AsyncFn() -> anyhow::Result<C>,
    ) -> anyhow::Result<()> {
        let mut callers = Vec::new();
        for _ in 0..self.callers {
            callers.push(connect().await?);
        }
        let (began, span) = (Instant::now(), Duration::from_secs_f64(self.seconds));
        let repeat = async |(number, mut caller): (usize, C)| {
            let (mut latencies, mut sent) = (Vec::new(), Instant::now());
            while latencies.is_empty() || sent - began < span {
                if self.period > 0.0 {
                    let due = latencies.len() as f64 + number as f64 / self.callers as f64;
                    sleep_until((began + Duration::from_secs_f64(due * self.period)).into()).await;
                    sent = Instant::now();
                }
                caller.ask(number, latencies.len() + 1).await?;
                let now = Instant::now();
                latencies.push(now - std::mem::replace(&mut sent, now));
            }
            anyhow::Ok((number, latencies))
        };
        let running: FuturesUnordered<_> = callers.into_iter().enumerate().map(repeat).collect();
        let ended = tokio::time::timeout(span + PATIENCE, running.collect::<Vec<_>>()).await;
        let seconds = began.elapsed().as_secs_f64();

        let (mut counts, mut all) = (vec![0; self.callers], Vec::new());
        for outcome in ended.context("a request was never answered")? {
            let (number, latencies) = outcome?;
            counts[number] = latencies.len();
            all.extend(latencies);
        }
        all.sort_unstable();
        let [p50, p99] = [50, 99].map(|rank| all[all.len() * rank / 100].as_secs_f64() * 1e3);
        let report =
            serde_json::json!({"seconds": seconds, "counts": counts, "p50": p50, "p99": p99});
        println!("{report}");
        Ok(())
    }
}

/// The node for a read. Callers are spread out, so that few ask for the same one at once.
pub fn node_to_read(caller: usize, step: usize, nodes: usize) -> usize {
    (caller * 17 + step) % nodes
}
