//! `spokewise modbus map`: checks a saved register map, and prints it as a session takes it.

use std::path::PathBuf;

use clap::Subcommand;
use serde::de::DeserializeOwned;
use spokewise_modbus::{Addressing, Endian, MapOptions, parse_map};

use super::failure::{Done, read_file};
use super::output::Output;

#[derive(Subcommand)]
pub enum Modbus {
    /// Check a register map in CSV or JSON, and print it as the JSON that a session's `map` takes
    Map {
        file: PathBuf,
        /// zero-based, one-based, or modicon for the 40001 style
        #[arg(long, value_parser = as_in_settings::<Addressing>)]
        addressing: Option<Addressing>,
        /// big or little, for the rows that state none
        #[arg(long, default_value = "big", value_parser = as_in_settings::<Endian>)]
        byte_order: Endian,
        /// big or little, for the rows that state none
        #[arg(long, default_value = "big", value_parser = as_in_settings::<Endian>)]
        word_order: Endian,
        /// For a file that is neither UTF-8 nor UTF-16, such as windows-1252
        #[arg(long)]
        charset: Option<String>,
        /// A column that says nothing about the values
        #[arg(long = "ignore-column", value_name = "HEADING")]
        ignore_columns: Vec<String>,
    },
}

fn as_in_settings<T: DeserializeOwned>(word: &str) -> serde_json::Result<T> {
    serde_json::from_value(word.into())
}

pub fn run(command: Modbus, output: &Output) -> Done {
    let Modbus::Map { file, addressing, byte_order, word_order, charset, ignore_columns } = command;
    let options = MapOptions { addressing, byte_order, word_order, charset, ignore_columns };
    let map = parse_map(&read_file(&file)?, &options).map_err(|error| error.at(file.display()))?;
    let rows: Vec<_> = map.rows().iter().map(|row| format!("  {row}")).collect();
    output.json(format_args!("[\n{}\n]", rows.join(",\n")))
}
