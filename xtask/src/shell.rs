//! Running other programs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// The example that has a workspace of its own.
pub(crate) const EXAMPLE: &str = "examples/permissions";
/// The packages that need sqlx. It cannot share a lockfile with our rusqlite, so each stands apart.
pub(crate) const SQLX_PACKAGES: [&str; 2] = [EXAMPLE, "xtask/manual"];

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// Cargo at the root of the workspace, with these space-separated arguments.
pub(crate) fn cargo(args: &str) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(root()).args(args.split(' '));
    // What `cargo run` set for xtask would make build scripts think that their environment changed.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

/// The same in a `folder` that has a workspace of its own.
pub(crate) fn cargo_in(folder: &str, args: &str) -> Command {
    let mut command = cargo(args);
    command.current_dir(root().join(folder)).env("CARGO_TARGET_DIR", root().join("target"));
    command
}

pub(crate) fn in_path(program: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH")?;
    env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// The metadata of each package of the workspace in `folder`.
pub(crate) fn packages(folder: &Path) -> Result<Vec<Value>> {
    let metadata = cargo("metadata --no-deps --format-version 1").current_dir(folder).read()?;
    Ok(list(&serde_json::from_str(&metadata)?, "packages")?.to_vec())
}

/// The metadata of the crates that are published.
pub(crate) fn published_crates() -> Result<Vec<Value>> {
    Ok(packages(root())?.into_iter().filter(|package| package["publish"].is_null()).collect())
}

/// The metadata of the published libraries of the workspace in `folder`.
pub(crate) fn libraries(folder: &Path) -> Result<Vec<Value>> {
    let is_library = |package: &Value| package["targets"][0]["kind"][0] == "lib";
    let published = packages(folder)?.into_iter().filter(|package| package["publish"].is_null());
    Ok(published.filter(is_library).collect())
}

pub(crate) fn text<'a>(metadata: &'a Value, field: &str) -> Result<&'a str> {
    metadata[field].as_str().with_context(|| format!("{} lacks `{field}`", metadata["name"]))
}

pub(crate) fn list<'a>(metadata: &'a Value, field: &str) -> Result<&'a [Value]> {
    Ok(metadata[field].as_array().with_context(|| format!("cargo metadata lacks `{field}`"))?)
}

pub(crate) trait Run {
    /// Runs it, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// The same, and returns what it printed.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        eprintln!("$ {}", describe(self));
        self.stdout(Stdio::inherit()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output
            .with_context(|| format!("cannot run {:?}; is it installed?", self.get_program()))?;
        ensure!(output.status.success(), "`{}` failed", describe(self));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

fn describe(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name().into_iter();
    program
        .chain(command.get_args())
        .map(|word| word.to_string_lossy())
        .collect::<Vec<_>>()
        .join(" ")
}
