//! The benchmarks' own ends: a fast OPC UA server, a native client, and loads that check every
//! answer. None of it shares code with the hub.
//!
//! The server's node `v<n>` starts with the value n, and that is what a read must give.

mod coap;
mod dtls;
mod http;
mod load;
mod mqtt;
mod native;
mod server;

use clap::Parser;
use load::Load;

#[derive(Parser)]
enum Command {
    /// Serve OPC UA, with options as JSON
    Server { options: String },
    /// Read with async-opcua's client, one node a call
    Native(Load),
    /// Read over HTTP
    Get(Load),
    /// Write over HTTP, each caller to a node of its own
    Post {
        #[command(flatten)]
        load: Load,
        /// The status that confirms a write
        #[arg(long)]
        status: u16,
    },
    /// Send confirmable SenML, each caller to a node of its own
    Senml {
        #[command(flatten)]
        load: Load,
        /// Use DTLS with this key, as the identity `sensor`
        #[arg(long)]
        psk: Option<String>,
    },
    /// Print a line at the first and at the last change of each round
    Subscribe { port: u16, filter: String, nodes: usize },
    /// Spin until standard input closes
    Spin,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Server { options } => server::run(serde_json::from_str(&options)?).await,
        Command::Native(load) => native::run(load).await,
        Command::Get(load) => load.run(async || http::Reader::connect(&load).await).await,
        Command::Post { load, status } => {
            load.run(async || http::Writer::connect(&load, status).await).await
        }
        Command::Senml { load, psk } => {
            let context = psk.map(dtls::context).transpose()?;
            load.run(async || coap::Sensor::connect(&load, context.as_ref()).await).await
        }
        Command::Subscribe { port, filter, nodes } => mqtt::run(port, &filter, nodes).await,
        Command::Spin => {
            let input = std::thread::spawn(|| std::io::stdin().lines().count());
            while !input.is_finished() {
                std::hint::spin_loop();
            }
            Ok(())
        }
    }
}

/// The hub's `{"value": 1.5, ...}`, or the bare number that Node-RED's flows give.
fn number_in(body: &[u8]) -> Option<f64> {
    let text = str::from_utf8(body).ok()?;
    text.strip_prefix(r#"{"value":"#).unwrap_or(text).split(',').next()?.parse().ok()
}
