//! The checks that run no test. None of them changes a file.

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, SQLX_PACKAGES, cargo, cargo_in, in_path, published_crates, text};

/// Builds, and crates that they must do without.
const LEAN_BUILDS: [(&str, &[&str]); 5] = [
    ("--package cascache-core", &["tokio", "fred", "redis", "quick_cache", "serde"]),
    ("--package cascache", &["tokio", "fred", "redis"]),
    ("--package cascache --features state", &["tokio", "fred", "redis"]),
    ("--package cascache --features postgres,tls", &["fred", "redis"]),
    ("--package cascache --features redis-rs,state,tls", &["fred"]),
];

/// Features that only do something together.
const FEATURE_SETS: [&str; 4] =
    ["postgres,tls", "redis,state,tls", "redis-rs,state,tls", "json,quick-cache"];

pub(crate) fn run() -> Result<()> {
    cargo("fmt --all --check").run()?;
    cargo("clippy --workspace --all-features --all-targets -- --deny warnings").run()?;
    for folder in SQLX_PACKAGES {
        cargo_in(folder, "fmt --check").run()?;
        cargo_in(folder, "clippy --all-targets -- --deny warnings").run()?;
    }
    crate::imports::check()?;
    crate::api::check()?;
    check_dependencies()?;
    check_feature_sets()?;
    check_lean_builds()?;
    cargo("doc --workspace --exclude fleet --exclude lab --exclude xtask --all-features --no-deps")
        .env("RUSTDOCFLAGS", "--deny warnings")
        .run()
}

fn check_dependencies() -> Result<()> {
    if in_path("cargo-deny").is_none() {
        eprintln!("cargo-deny is not installed, so licences, bans and sources are not checked.");
        return Ok(());
    }
    cargo("deny check licenses bans sources").run()
}

fn check_feature_sets() -> Result<()> {
    let check = |name: &str, features: &str| {
        let mut clippy = cargo("clippy --quiet --no-default-features --package");
        clippy.args([name, "--features", features, "--", "--deny", "warnings"]).run()
    };
    for package in published_crates()? {
        let name = text(&package, "name")?;
        let features = package["features"].as_object().context("a package has no features")?;
        for feature in
            features.keys().map(String::as_str).filter(|feature| *feature != "default").chain([""])
        {
            check(name, feature)?;
        }
    }
    FEATURE_SETS.iter().try_for_each(|features| check("cascache", features))
}

fn check_lean_builds() -> Result<()> {
    for (build, unwanted) in LEAN_BUILDS {
        let tree = cargo(&format!("tree --edges normal,build --prefix none {build}")).read()?;
        let crates: Vec<_> = tree.lines().filter_map(|line| line.split(' ').next()).collect();
        ensure!(crates.contains(&"cascache-wire"), "cannot read the tree of `{build}`");
        for name in unwanted {
            ensure!(!crates.contains(name), "`{build}` pulls in {name}");
        }
        eprintln!("`{build}` does without {}", unwanted.join(", "));
    }
    Ok(())
}
