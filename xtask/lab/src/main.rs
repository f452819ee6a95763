//! The chaos checker and the benchmarks. Run them through `cargo xtask`.

mod bench;
mod chaos;
mod compat;
mod report;

use std::time::Duration;

use anyhow::{Context, Result, bail};

/// How much of a task to run.
struct Plan {
    depth: Depth,
    seed: u64,
    /// Only the rows whose name has this in it, or one of its parts between `|`.
    only: String,
    /// How long to soak, in place of the rows.
    soak: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Quick,
    Full,
}

impl Plan {
    fn parse(mut args: impl Iterator<Item = String>) -> Result<Self> {
        let mut plan = Self {
            depth: Depth::Full,
            seed: fastrand::u32(..).into(),
            only: String::new(),
            soak: None,
        };
        while let Some(arg) = args.next() {
            match arg.as_str() {
                "--quick" => plan.depth = Depth::Quick,
                "--seed" => {
                    plan.seed = args
                        .next()
                        .and_then(|seed| seed.parse().ok())
                        .context("--seed takes a number")?
                }
                "--soak" => {
                    let minutes = args
                        .next()
                        .and_then(|minutes| minutes.parse::<u16>().ok())
                        .filter(|it| *it > 0);
                    plan.soak = Some(Duration::from_mins(
                        minutes.context("--soak takes a number of minutes")?.into(),
                    ));
                }
                "--only" => plan.only = args.next().context("--only takes part of a row's name")?,
                _ => bail!("unknown option {arg}; `cargo xtask` lists them"),
            }
        }
        Ok(plan)
    }

    fn includes(&self, name: &str) -> bool {
        self.only.split('|').any(|part| name.contains(part))
    }

    /// Whether its figures belong in the docs.
    fn is_complete(&self) -> bool {
        self.depth == Depth::Full && self.only.is_empty()
    }
}

fn main() -> Result<()> {
    let mut args = std::env::args().skip(1);
    match args.next().as_deref() {
        Some("chaos") => chaos::run(&Plan::parse(args)?),
        Some("bench") => bench::run(&Plan::parse(args)?),
        Some("compat") => compat::run(&Plan::parse(args)?),
        _ => bail!("run this through `cargo xtask`"),
    }
}
