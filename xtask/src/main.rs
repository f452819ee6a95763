//! The development tasks: `cargo xtask <task>`.

mod api;
mod bounds;
mod compat;
mod imports;
mod lint;
mod model;
mod package;
mod server;
mod shell;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::shell::{Run, SQLX_PACKAGES, cargo, cargo_in, root};

const USAGE: &str = "\
usage: cargo xtask <task>

  test [--valkey|--redis]   all tests; with a flag, the Redis suites on the pinned Valkey or Redis
  test NAME                 the tests with this in their name
  test --postgres VERSION   the PostgreSQL suite on that major version, from conda-forge
  test --pgbouncer          following through PgBouncer, which must be installed
  lint                      rustfmt, clippy, imports, feature sets, dependency trees, rustdoc,
                            and that the test of auto traits names the whole API
  lint --imports            only that imports run one way
  compat                    every release's programs, stored data and processes, on this checkout
                            (needs PostgreSQL; also runs cargo-semver-checks if it is installed)
  bounds                    build the crates on the oldest dependencies that they allow
  chaos [--quick] [--seed N] [--only TEXT]
                            count stale reads under faults; a full run rewrites the docs
  chaos --soak MINUTES [--seed N]
                            the same under many faults at once; 60 minutes or more rewrite the docs
  bench [--quick] [--only TEXT]
                            measure beside the peers; a full run rewrites docs/performance.md
  example                   test examples/permissions, and the pages of the manual that use sqlx
  model [NAME]              check the models in models/ (needs spin and a C compiler)
  fuzz [SECONDS]            fuzz each decoder (needs nightly Rust and cargo-fuzz)
  package                   package the crates and use them and the tool from outside the checkout";

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match &args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["test"] => test(""),
        ["test", "--valkey"] => test_on(&server::pinned_valkey()?),
        ["test", "--redis"] => test_on(&server::pinned_redis()?),
        ["test", "--postgres", version] => {
            test_following("--test suite -- postgres::", &server::pinned_postgres(version)?)
        }
        ["test", "--pgbouncer"] => test_following("--test pgbouncer --", &server::any_postgres()?),
        ["test", name] if !name.starts_with('-') => test(name),
        ["lint"] => lint::run(),
        ["lint", "--imports"] => imports::check(),
        args @ ["chaos" | "bench", ..] => lab(args),
        ["compat"] => compat::run(),
        ["bounds"] => bounds::check(),
        ["model"] => model::run(""),
        ["model", only] => model::run(only),
        ["example"] => example(),
        ["fuzz"] => fuzz("600"),
        ["fuzz", seconds] => fuzz(seconds),
        ["package"] => package::run(),
        _ => bail!("{USAGE}"),
    }
}

const TEST: &str = "test --workspace --exclude fleet --exclude lab --all-features";
/// Most tests wait for a server, so more of them than there are cores can run at once.
const TEST_THREADS: &str = "--test-threads=6";

fn test(name: &str) -> Result<()> {
    cargo(TEST)
        .args(["--no-fail-fast", "--", name, TEST_THREADS])
        .env(server::VARIABLE, server::any()?)
        .env(server::POSTGRES_VARIABLE, server::any_postgres()?)
        .run()
}

fn test_on(server: &Path) -> Result<()> {
    cargo(TEST)
        .args(["--test", "suite", "--", "redis", "state::", TEST_THREADS])
        .env(server::VARIABLE, server)
        .env(server::POSTGRES_VARIABLE, server::any_postgres()?)
        .run()
}

fn test_following(selection: &str, postgres: &Path) -> Result<()> {
    cargo(&format!("{TEST} {selection} {TEST_THREADS}"))
        .env(server::VARIABLE, server::any()?)
        .env(server::POSTGRES_VARIABLE, postgres)
        .run()
}

fn example() -> Result<()> {
    SQLX_PACKAGES.into_iter().try_for_each(|folder| {
        cargo_in(folder, "test")
            .env(server::VARIABLE, server::any()?)
            .env(server::POSTGRES_VARIABLE, server::any_postgres()?)
            .run()
    })
}

/// Builds the command-line tool, and returns the program.
fn build_tool() -> Result<PathBuf> {
    // With the features of `test`, so that the two share their build.
    cargo(TEST).args(["--test", "cli", "--no-run"]).run()?;
    Ok(root().join("target/debug/cascache"))
}

fn lab(args: &[&str]) -> Result<()> {
    // A quick run of anything but benchmarks looks for faults, not figures, and this way it builds fast.
    let profile = if args[0] != "bench" && args.contains(&"--quick") { "dev" } else { "release" };
    cargo("build --package fleet --package lab --profile").arg(profile).run()?;
    let releases = compat::build_released_workers(profile)?;
    let folder = if profile == "dev" { "debug" } else { profile };
    Command::new(root().join("target").join(folder).join("lab"))
        .args(args)
        .env("CASCACHE_RELEASES", releases.join(" "))
        .env(server::POSTGRES_VARIABLE, server::any_postgres()?)
        .env(server::VARIABLE, server::any()?)
        .run()
}

fn fuzz(seconds: &str) -> Result<()> {
    for target in ["frames", "records"] {
        let corpus = root().join("target/fuzz").join(target);
        std::fs::create_dir_all(&corpus)?;
        Command::new("rustup")
            .args(["run", "nightly", "cargo", "fuzz", "run", "--fuzz-dir", "xtask/fuzz", target])
            .arg(corpus)
            .args(["--", &format!("-max_total_time={seconds}")])
            .current_dir(root())
            .run()?;
    }
    Ok(())
}
