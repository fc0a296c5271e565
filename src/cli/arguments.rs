//! The commands and their arguments. The doc comments here are the text of `--help`.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use spokewise_core::Span;
use spokewise_settings::Flags;
use spokewise_settings::file::Format;

use super::device::{Device, ProviderFlags};
use super::failure::EXIT_CODES;
use super::progress::When;

#[derive(Parser)]
#[command(version, about, after_help = EXIT_CODES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print results as JSON, and warnings and errors as JSON on standard error
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    /// When long work shows its progress on standard error
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto", display_order = 101)]
    pub progress: When,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the hub
    Serve(Flags),
    /// Run the hub with built-in historians, simulated CoAP bearing sensors and a simulated PLC
    #[cfg(feature = "demo")]
    Demo(Flags),
    /// Check the settings and their sessions as `serve` would, without listening or connecting
    CheckConfig {
        /// The same as --config [default: SPOKEWISE_CONFIG]
        #[arg(conflicts_with = "config")]
        file: Option<PathBuf>,
        #[command(flatten)]
        flags: Flags,
    },
    /// Print the JSON Schema of the configuration file
    Schema,
    /// Ask a running hub whether it is ready. Exits with 0 only if it is
    Health(HubFlags),
    /// List, show, create and delete the sessions of a running hub
    ///
    /// The management token is taken from SPOKEWISE_TOKEN, SPOKEWISE_TOKEN_FILE or the settings.
    Sessions(Management),
    /// List, cancel, retry and discard the writes in a session's outbox
    Outbox(Outbox),
    /// Copy the embedded store into the NATS that the settings name, with no hub running
    Migrate(Flags),
    #[command(flatten)]
    Store(super::store::StoreCommand),
    #[command(flatten)]
    Tool(Tool),
    /// Check DTDL models, and convert them to and from OPC UA
    #[cfg(feature = "dtdl")]
    #[command(subcommand)]
    Dtdl(super::dtdl::Dtdl),
    /// Check Modbus register maps
    #[cfg(feature = "modbus")]
    #[command(subcommand)]
    Modbus(super::modbus::Modbus),
    /// Print the script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
}

/// Where a running hub is.
#[derive(Args)]
#[command(next_help_heading = "Reaching the hub")]
pub struct HubFlags {
    /// The hub's URL [default: SPOKEWISE_HUB, or else where the settings make `serve` listen]
    #[arg(long, global = true, value_name = "URL", value_hint = ValueHint::Url)]
    pub hub: Option<String>,
    /// The hub's settings [default: SPOKEWISE_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The authority of the hub's certificate [default: SPOKEWISE_CA_CERTIFICATE]
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_certificate: Option<PathBuf>,
    /// How long the hub has to answer [default: 3s for health, else 75s]
    #[arg(long, global = true, value_name = "SPAN")]
    pub timeout: Option<Span>,
}

#[derive(Args)]
#[command(next_help_heading = "Reaching the hub")]
pub struct Identity {
    /// For a hub with tlsClientCa, in PEM or PKCS#12 [default: SPOKEWISE_CLIENT_CERTIFICATE]
    #[arg(long, global = true, value_name = "FILE")]
    pub client_certificate: Option<PathBuf>,
    /// Its key, opened with SPOKEWISE_CLIENT_KEY_PASSWORD [default: SPOKEWISE_CLIENT_KEY]
    #[arg(long, global = true, value_name = "FILE")]
    pub client_key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Management {
    #[command(subcommand)]
    pub command: SessionCommand,
    #[command(flatten)]
    pub hub: HubFlags,
    #[command(flatten)]
    pub identity: Identity,
}

#[derive(Subcommand)]
pub enum SessionCommand {
    /// List the sessions, with their states
    List,
    /// Show one session and its ETag, with placeholders for its secrets
    Show { id: String },
    /// Create a session, and print its endpoint
    ///
    /// --set takes the provider's settings by their names, the consumer's as consumer.KEY, and the
    /// session's own as session.KEY. A provider that is down is no failure: the hub keeps trying.
    Create(Creation),
    /// Change some settings of a session, and keep all others and its secrets
    ///
    /// --set and --unset take the names that `create` does. If someone else changes the session at
    /// the same time, this fails and changes nothing.
    Change(Change),
    /// Delete sessions
    Delete {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
        /// Also if an outbox holds undelivered writes, which are then lost
        #[arg(long)]
        force: bool,
        /// With --force: only if its waiting writes and dead letters are no more than this
        #[arg(long, value_name = "COUNT", requires = "force")]
        max_writes: Option<u64>,
        /// With --force: only if its changes to publish are no more than this
        #[arg(long, value_name = "BYTES", requires = "force")]
        max_publish_bytes: Option<u64>,
        /// Only if the session still has this ETag, which `show` prints
        #[arg(long, value_name = "ETAG")]
        if_match: Option<String>,
    },
}

#[derive(Args)]
pub struct Change {
    pub id: String,
    #[command(flatten)]
    pub provider: ProviderFlags,
    /// Take a setting out, such as session.token
    #[arg(long, value_name = "KEY")]
    pub unset: Vec<String>,
    /// Remove an outbox even if it holds changes to publish, which are then lost
    #[arg(long)]
    pub force: bool,
    /// Only if the session still has this ETag, which `show` prints
    #[arg(long, value_name = "ETAG")]
    pub if_match: Option<String>,
}

#[derive(Args)]
pub struct Creation {
    /// A provider's URL, a file with a session, or - for standard input
    #[arg(value_name = "URL|FILE", value_hint = ValueHint::FilePath)]
    pub source: Option<String>,
    /// The session's id [default: the file's, or one that the hub makes up]
    #[arg(long)]
    pub id: Option<String>,
    /// http, coap, mqtt, opcua, onem2m or dtdl [default: the file's, or http]
    #[arg(long, value_name = "PROTOCOL")]
    pub consumer: Option<String>,
    #[command(flatten)]
    pub provider: ProviderFlags,
    /// Refuse everything but reading and observing
    #[arg(long)]
    pub read_only: bool,
    /// Replace a session that has the same id
    #[arg(long)]
    pub replace: bool,
    /// With --replace: only if the session still has this ETag, which `show` prints
    #[arg(long, value_name = "ETAG", requires = "replace")]
    pub if_match: Option<String>,
    /// Of the input [default: by the file's ending, or else by its first line]
    #[arg(long)]
    pub format: Option<Format>,
}

#[derive(Args)]
pub struct Outbox {
    #[command(subcommand)]
    pub command: OutboxCommand,
    #[command(flatten)]
    pub hub: HubFlags,
    #[command(flatten)]
    pub identity: Identity,
}

#[derive(Subcommand)]
pub enum OutboxCommand {
    /// List the waiting writes, 100 at a time and oldest first
    List {
        session: String,
        /// List the dead letters
        #[arg(long)]
        dead: bool,
        /// Only those above this number
        #[arg(long, value_name = "NUMBER", default_value = "0")]
        after: u64,
    },
    /// Cancel waiting writes, which are then lost
    Cancel(Selection),
    /// Send dead letters again, after all newer writes
    Retry {
        #[command(flatten)]
        which: Selection,
        /// Send them to this destination, even if they were meant for another device
        #[arg(long, value_name = "DESTINATION", value_parser = destination)]
        to: Option<String>,
    },
    /// Discard dead letters
    Discard(Selection),
}

#[derive(Args)]
pub struct Selection {
    pub session: String,
    /// Only this one
    #[arg(required_unless_present = "through", conflicts_with_all = ["through", "after"])]
    pub number: Option<u64>,
    /// All up to this number
    #[arg(long, value_name = "NUMBER")]
    pub through: Option<u64>,
    /// With --through: only those above this number
    #[arg(long, value_name = "NUMBER")]
    pub after: Option<u64>,
}

fn destination(text: &str) -> Result<String, &'static str> {
    let is_digest = text.chars().all(|digit| digit.is_ascii_hexdigit());
    is_digest.then(|| text.to_owned()).ok_or("give the destination that `list --dead` shows")
}

#[derive(Subcommand)]
pub enum Tool {
    /// List what a node refers to, with no hub running
    Browse {
        #[command(flatten)]
        device: Device,
        #[arg(default_value = "/")]
        path: String,
    },
    /// Read a value, with no hub running
    Read {
        #[command(flatten)]
        device: Device,
        /// Such as /2/Speed or /Objects/Line1/Pump/Speed
        path: String,
    },
    /// Write a value, with no hub running
    Write {
        #[command(flatten)]
        device: Device,
        path: String,
        /// JSON or bare text; - reads it from standard input
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
    /// Print a variable's changes, or those of all beneath an object, with no hub running
    Watch {
        #[command(flatten)]
        device: Device,
        #[arg(default_value = "/")]
        path: String,
        /// Stop after this many
        #[arg(long)]
        count: Option<usize>,
    },
}
