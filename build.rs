//! Links the functions that every hub runs next to each other. Linux maps code 64 kB at a time, so
//! scattered they keep twice as much of it resident. A list that has grown stale costs only memory.

use std::env;

const ORDER: &str = "packaging/code-order.ld";

fn main() {
    println!("cargo::rerun-if-changed={ORDER}");
    let setting = |name| env::var(name).unwrap_or_default();
    // Some linkers, such as mold, do not understand the script.
    let has_usual_linker = setting("TARGET") == "x86_64-unknown-linux-gnu"
        && setting("RUSTC_LINKER").is_empty()
        && !setting("CARGO_ENCODED_RUSTFLAGS").contains("link");
    if setting("PROFILE") == "release" && has_usual_linker {
        println!("cargo::rustc-link-arg-bins=-T{}/{ORDER}", setting("CARGO_MANIFEST_DIR"));
    }
}
