//! The command line.
//!
//! | Module | Job |
//! |---|---|
//! | `arguments` | The commands, their arguments and the help |
//! | `failure` | Exit codes |
//! | `output`, `progress`, `table`, `text` | Everything that is printed |
//! | `client`, `trust` | Connects to a running hub |
//! | `device` | Connects to a provider, with no hub |
//! | the others | One command, or one group of commands |

mod arguments;
mod check_config;
mod client;
mod device;
#[cfg(feature = "dtdl")]
mod dtdl;
mod failure;
#[cfg(feature = "modbus")]
mod modbus;
mod outbox;
mod output;
mod progress;
mod sessions;
mod store;
mod table;
mod text;
mod tools;
mod trust;

use std::process::ExitCode;

use anyhow::Context;
use arguments::{Cli, Command};
use clap::{CommandFactory, Parser};
use failure::{Done, Exit, Failure};
use output::Output;
use progress::When;
use serde_json::json;
use spokewise_cluster::{Cluster, migrate};
use spokewise_settings::{Flags, Settings, schema};
use tokio::signal::unix::{SignalKind, signal};

use crate::hub::{self, Hub};
use crate::logging;
use crate::reload::Reloader;

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return print_usage(&error),
    };
    let output = Output::new(cli.json, cli.progress);
    let outcome = block_on(run(cli.command, &output));
    let outcome = outcome.unwrap_or_else(|fault| Err(anyhow::Error::from(fault).into()));
    logging::finish();
    output.progress.finish();
    outcome.map_or_else(|failure| output.fail(&failure), |()| ExitCode::SUCCESS)
}

/// The runtime is not waited for, since a name look-up that hangs must not keep the process alive.
fn block_on<T>(work: impl Future<Output = T>) -> std::io::Result<T> {
    if let Some(runtime) = spokewise_http_server::single_core_runtime().transpose()? {
        let outcome = runtime.block_on(work);
        runtime.shutdown_background();
        return Ok(outcome);
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(outcome)
}

/// Prints the help, the version, or what is wrong with the arguments.
fn print_usage(error: &clap::Error) -> ExitCode {
    let mut options = std::env::args_os().take_while(|word| word != "--");
    if error.use_stderr() && options.any(|word| word == "--json") {
        let text = error.to_string();
        let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
        return Output::new(true, When::Never).fail(&Failure::usage(cause));
    }
    // A closed pipe is not a failure.
    let _ = error.print();
    if error.use_stderr() { Exit::Usage.into() } else { ExitCode::SUCCESS }
}

async fn run(command: Command, output: &Output) -> Done {
    match command {
        Command::Serve(flags) => serve(&flags).await.map_err(Failure::cannot_start),
        #[cfg(feature = "demo")]
        Command::Demo(flags) => crate::demo::run(&flags).await.map_err(Failure::cannot_start),
        Command::CheckConfig { file, flags } => {
            check_config::run(&Flags { config: file.or(flags.config), ..flags }, output).await
        }
        Command::Schema => {
            let arrowhead = cfg_select! {
                feature = "arrowhead" => crate::arrowhead::settings_shape(),
                _ => spokewise_core::Shape::default(),
            };
            output.json(format!(
                "{:#}",
                schema::describe(&crate::check::default_spokes().await?, arrowhead)
            ))
        }
        Command::Health(hub) => client::health(&hub, output).await,
        Command::Sessions(command) => sessions::run(command, output).await,
        Command::Outbox(command) => outbox::run(command, output).await,
        Command::Migrate(flags) => copy_store(&flags, output).await,
        Command::Store(command) => store::run(command, output).await,
        Command::Tool(tool) => tools::run(tool, output).await,
        #[cfg(feature = "modbus")]
        Command::Modbus(command) => modbus::run(command, output),
        #[cfg(feature = "dtdl")]
        Command::Dtdl(command) => dtdl::run(command, output).await,
        Command::Completions { shell } => {
            // The generator would panic on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "spokewise", &mut script);
            output.document(&String::from_utf8_lossy(&script))
        }
    }
}

async fn serve(flags: &Flags) -> anyhow::Result<()> {
    let settings = Settings::load(flags)?;
    logging::start(&settings);
    let (stop, mut hangups) = (hub::stop_signal()?, signal(SignalKind::hangup())?);
    let hub = Hub::start(&settings).await?;
    hub.announce();
    let mut reloader = Reloader::new(flags.clone(), settings);
    let reloading = async {
        while hangups.recv().await.is_some() {
            reloader.run(&hub).await;
        }
    };
    tokio::select! {
        () = stop => {}
        () = reloading => {}
    }
    hub.stop().await;
    Ok(())
}

async fn copy_store(flags: &Flags, output: &Output) -> Done {
    let settings = Settings::load(flags)?;
    logging::start(&settings);
    output.progress.step("Records copied", None);
    let options = settings.cluster_options()?;
    let cluster =
        Cluster::join(options.context("give the servers to move to, as nats or SPOKEWISE_NATS")?)
            .await?;
    let (sessions, entries) =
        migrate::run(&cluster, &settings.data_dir()?, &|more| output.progress.add(more)).await?;
    output.progress.finish();
    output.report(
        &json!({"sessions": sessions, "outboxEntries": entries}),
        &format!(
            "Copied {sessions} sessions and {entries} outbox entries. Do not start a hub on the \
             old store again: it would deliver them twice."
        ),
    )
}
