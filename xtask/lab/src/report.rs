//! Markdown tables, printed as they grow and written into the docs.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cascache_testkit::servers::Server;

pub(crate) struct Table {
    markdown: String,
}

impl Table {
    pub(crate) fn new(columns: &[&str]) -> Self {
        let mut table = Self { markdown: String::new() };
        println!();
        table.row(columns);
        table.row(&vec!["---"; columns.len()]);
        table
    }

    pub(crate) fn row(&mut self, cells: &[impl AsRef<str>]) {
        self.print_row(cells);
        self.markdown += &line(cells);
    }

    /// A row that is no part of the table in the docs.
    pub(crate) fn print_row(&self, cells: &[impl AsRef<str>]) {
        print!("{}", line(cells));
    }

    /// Prints how the last row stands to a goal. That is no part of the table.
    pub(crate) fn goal(&self, goal: &str, is_met: bool) {
        println!("    goal: {goal}, {}", if is_met { "met" } else { "MISSED" });
    }

    pub(crate) fn into_markdown(self) -> String {
        self.markdown
    }
}

fn line(cells: &[impl AsRef<str>]) -> String {
    format!("| {} |\n", cells.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" | "))
}

fn doc(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs").join(file)
}

/// Replaces what stands between `<!-- name -->` and `<!-- /name -->` in a page of the docs.
pub(crate) fn publish(file: &str, name: &str, text: &str) -> Result<()> {
    let page = fs::read_to_string(doc(file))?;
    let open = format!("<!-- {name} -->");
    let close = format!("<!-- /{name} -->");
    let lacks = || format!("docs/{file} lacks the markers of `{name}`");
    let before = page.split_once(&open).with_context(lacks)?.0;
    let after = page.split_once(&close).with_context(lacks)?.1;
    Ok(fs::write(doc(file), format!("{before}{open}\n\n{}\n\n{close}{after}", text.trim()))?)
}

/// The processor and the server that a run used.
pub(crate) fn hardware() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(0, usize::from);
    let server = Server::start();
    let version = match server.info("valkey_version") {
        valkey if valkey.is_empty() => format!("Redis {}", server.info("redis_version")),
        valkey => format!("Valkey {valkey}"),
    };
    format!(
        "{cores} cores of {}, {}, {version} on loopback",
        model.map_or("an unknown processor", |it| it.1),
        std::env::consts::OS
    )
}

/// `1234567` as `1,234,567`.
pub(crate) fn count(number: u64) -> String {
    match number / 1_000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", count(thousands), number % 1_000),
    }
}

pub(crate) fn time(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.0} ns"),
        ..1e6 => format!("{:.1} µs", nanos / 1e3),
        ..1e9 => format!("{:.1} ms", nanos / 1e6),
        _ => format!("{:.1} s", nanos / 1e9),
    }
}

/// The value below which `share` of `values` lie.
pub(crate) fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values.get(((values.len() as f64 - 1.0) * share).round() as usize).copied().unwrap_or(f64::NAN)
}
