//! The settings that can be given on the command line.

use std::path::PathBuf;

use clap::{Args, ValueHint};

/// Each of these outranks its SPOKEWISE_* variable, which outranks the file.
#[derive(Args, Clone, Default)]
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
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data_dir: Option<String>,
}
