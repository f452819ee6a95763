//! Turns the getting-started page into modules: one for each program that its reader runs.

use std::path::Path;
use std::{env, fs, io};

const PAGE: &str = "../../docs/getting-started.md";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={PAGE}");
    let folder = env::var("OUT_DIR").map_err(io::Error::other)?;
    // Its database is files, which must not land in the checkout.
    let page = fs::read_to_string(PAGE)?
        .replace("{item}.price", &format!("{}/{{item}}.price", folder.escape_default()));
    let mut added = String::new();
    let mut modules = String::new();
    let blocks = page.split("```rust\n").skip(1).filter_map(|rest| rest.split("```").next());
    for (number, block) in blocks.enumerate() {
        if block.contains("fn main") {
            modules += &format!("mod block_{number} {{\n{added}{block}}}\n")
        } else {
            added += block
        }
    }
    fs::write(Path::new(&folder).join("programs.rs"), modules)
}
