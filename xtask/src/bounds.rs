//! Builds the published crates on the oldest versions that their manifests allow.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::shell::{Run, cargo, published_crates, root, text};

pub(crate) fn check() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    copy_published_crates(scratch.path())?;
    cargo("update -Z direct-minimal-versions")
        .env("RUSTC_BOOTSTRAP", "1")
        .current_dir(&scratch)
        .run()?;
    cargo("check --workspace --all-features --target-dir")
        .arg(root().join("target/bounds"))
        .current_dir(&scratch)
        .run()
}

/// Without their dev-dependencies, which would force bounds on users that only our tests need.
fn copy_published_crates(workspace: &Path) -> Result<()> {
    let crates = workspace.join("crates");
    fs::create_dir(&crates)?;
    for package in published_crates()? {
        let name = text(&package, "name")?;
        Command::new("cp").arg("-R").arg(root().join("crates").join(name)).arg(&crates).read()?;
        let manifest = crates.join(name).join("Cargo.toml");
        let tables = fs::read_to_string(&manifest)?;
        let kept: Vec<_> =
            tables.split("\n[").filter(|table| !table.starts_with("dev-dependencies]")).collect();
        fs::write(manifest, kept.join("\n["))?;
    }
    let manifest = fs::read_to_string(root().join("Cargo.toml"))?;
    let lines = manifest
        .lines()
        .map(|line| if line.starts_with("members =") { r#"members = ["crates/*"]"# } else { line });
    Ok(fs::write(workspace.join("Cargo.toml"), lines.collect::<Vec<_>>().join("\n"))?)
}
