//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

#[derive(Parser)]
#[command(version, about)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the hub
    Serve(Flags),
    /// Run the hub with built-in historians, simulated CoAP bearing sensors and a simulated PLC
    Demo(Flags),
    #[command(flatten)]
    Tool(Tool),
    /// Check DTDL models, and convert them to and from OPC UA
    #[command(subcommand)]
    Dtdl(Dtdl),
    /// Check Modbus register maps
    #[command(subcommand)]
    Modbus(crate::modbus::Modbus),
}

#[derive(Subcommand)]
pub enum Dtdl {
    /// Validate files and folders as one model. Exits with 1 if it is invalid, and 2 if unreadable
    Check {
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print a model as an OPC UA NodeSet2 file
    ToNodeset {
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print the object types of NodeSet2 files as DTDL. Give the files that they build on, too
    FromNodeset {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        version: DtdlVersion,
    },
    /// Print the objects of a device as DTDL, with no hub running
    FromLive {
        #[command(flatten)]
        device: Device,
        #[arg(default_value = "/")]
        path: String,
        #[command(flatten)]
        version: DtdlVersion,
    },
}

#[derive(Args)]
pub struct DtdlVersion {
    /// Azure takes 3. Only 4 has every integer width, bytes and UUIDs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(3..=4))]
    pub dtdl_version: u8,
}

/// Each of these outranks its SPOKEWISE_* variable, which outranks the file.
#[derive(Args, Default)]
pub struct Flags {
    /// Settings and sessions, in TOML, YAML or JSON
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the management API and the shared HTTP face listen [default: 127.0.0.1:8462]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
    /// Where the shared CoAP face listens [default: 127.0.0.1:5683]
    #[arg(long, value_name = "ADDR")]
    pub coap_listen: Option<String>,
    /// Where sessions and certificates are kept [default: ~/.local/state/spokewise]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<String>,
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

#[derive(Args)]
pub struct Device {
    /// Such as opc.tcp://plc:4840/, or an http, coap, mqtt or modbus URL
    pub url: String,
    /// The password is taken from SPOKEWISE_PASSWORD
    #[arg(long)]
    pub username: Option<String>,
    /// Any other provider setting, such as securityMode=Sign
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub settings: Vec<String>,
    /// Where the certificate and the trust list are kept [default: the hub's]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<String>,
    /// Print the documents that the HTTP face gives
    #[arg(long)]
    pub json: bool,
}
