//! A release, and its files from git history.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{Run, root};

/// Its blocks build on each other, so they are no doctests. The release's suite runs them.
const TUTORIAL: &str = "docs/getting-started.md";
/// Marks the pages that need a dependency which no crate has.
const SQLX: &str = "use sqlx::";

pub(super) struct Release {
    pub(super) commit: &'static str,
    /// The features of `xtask/fleet` that build on it.
    pub(super) offers: &'static [&'static str],
}

pub(super) struct OutdatedTest {
    pub(super) name: &'static str,
    /// The commits of the releases in which it is left out.
    pub(super) releases: &'static [&'static str],
    pub(super) reason: &'static str,
}

impl Release {
    /// Where `extract` puts its files.
    pub(super) fn folder(&self) -> PathBuf {
        root().join("target/compat").join(self.commit)
    }

    pub(super) fn extract(&self) -> Result<()> {
        let archive = self.folder().with_extension("tar");
        fs::create_dir_all(self.folder())?;
        // The files get the commit's time, so that cargo builds them only once.
        git(&["archive", self.commit, "--output"])
            .arg(&archive)
            .read()
            .with_context(|| format!("this needs a clone whose history has {}", self.commit))?;
        Command::new("tar").arg("-xf").arg(archive).current_dir(self.folder()).read()?;
        Ok(())
    }

    /// A library whose doctests are the Rust in the release's manual and API docs.
    pub(super) fn doctests(&self) -> Result<String> {
        let mut library = String::new();
        for path in git(&["ls-tree", "-r", "--name-only", self.commit]).read()?.lines() {
            let source = fs::read_to_string(self.folder().join(path))?;
            let markdown = match path.rsplit_once('.') {
                Some((_, "md")) if path != TUTORIAL && !source.contains(SQLX) => source,
                Some((_, "rs")) if path.starts_with("crates/") => doc_comments(&source),
                _ => continue,
            };
            let name = path.to_lowercase().replace(['/', '-', '.'], "_");
            library += &format!("#[doc = {markdown:?}]\nmod {name} {{}}\n");
        }
        Ok(library)
    }
}

fn doc_comments(source: &str) -> String {
    let comment = |line: &str| {
        let text = line.strip_prefix("///").or_else(|| line.strip_prefix("//!"))?;
        Some(format!("{}\n", text.strip_prefix(' ').unwrap_or(text)))
    };
    source.lines().map(str::trim_start).filter_map(comment).collect()
}

fn git(args: &[&str]) -> Command {
    let mut command = Command::new("git");
    command.args(args).current_dir(root());
    command
}
