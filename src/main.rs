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

/// The system's allocator took a quarter of each request's time outside the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
