//! Spokewise: an on-demand translator between industrial protocols.

mod api;
mod arrowhead;
mod audit;
mod callbacks;
mod check;
mod cli;
mod cluster;
mod codec;
mod console;
mod demo;
mod hub;
mod logging;
mod metrics;
mod network;
mod outbox;
mod secrets;
mod sessions;
mod settings;
mod spokes;
mod store;
mod wot;

fn main() -> std::process::ExitCode {
    cli::main()
}
