//! Spokewise: an on-demand translator between industrial protocols.

// Code that only some of the spokes need is unused in a build without them.
#![cfg_attr(not(feature = "all-spokes"), allow(unused))]

mod check;
mod cli;
#[cfg(feature = "demo")]
mod demo;
mod hub;
mod logging;
mod reload;
mod routes;
mod spokes;

#[cfg(feature = "arrowhead")]
use spokewise_arrowhead as arrowhead;

/// The system's allocator took a quarter of each request's time outside the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
