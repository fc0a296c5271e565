//! Spokewise: an on-demand translator between industrial protocols.

mod api;
mod audit;
mod callbacks;
mod cli;
mod config_file;
mod demo;
mod dtdl;
mod hub;
mod logging;
mod metrics;
mod modbus;
mod network;
mod secrets;
mod sessions;
mod settings;
mod spokes;
mod store;
mod tools;

use std::process::ExitCode;

use clap::Parser;
use cli::{Cli, Command};
use hub::Hub;
use settings::Settings;

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A name look-up that hangs must not keep the process alive.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(code) => code,
        Err(error) => {
            eprintln!("spokewise: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Serve(flags) => {
            let settings = Settings::load(&flags)?;
            logging::start(&settings);
            let stop = hub::stop_signal()?;
            let hub = Hub::start(settings).await?;
            hub.announce();
            stop.await;
            hub.stop().await;
        }
        Command::Demo(flags) => demo::run(&flags).await?,
        Command::Tool(tool) => tools::run(tool).await?,
        Command::Modbus(command) => modbus::run(command)?,
        Command::Dtdl(command) => return Ok(dtdl::run(command).await),
    }
    Ok(ExitCode::SUCCESS)
}
