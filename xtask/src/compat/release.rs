//! The files of the last release.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{Run, root};

pub(super) const COMMIT: &str = "d32e035";

/// The tests of the release that pinned a wrong result, and what was wrong with it.
pub(super) const OUTDATED_TESTS: [(&str, &str); 2] = [
    (
        "lost_pushes_and_an_overflowing_log_are_safe",
        "it counts one log entry for each of 1,500 concurrent invalidations, which now share entries",
    ),
    (
        "an_outage_sends_one_load_at_a_time_and_none_from_before_the_call",
        "with Redis down, callers waited for a load that they could not take, and for ever if it hung",
    ),
];

pub(super) struct Release(PathBuf);

impl Release {
    pub(super) fn extract() -> Result<Self> {
        let folder = root().join("target/compat").join(COMMIT);
        let archive = folder.with_extension("tar");
        fs::create_dir_all(&folder)?;
        // The files get the commit's time, so that cargo builds them only once.
        git(&["archive", COMMIT, "--output"])
            .arg(&archive)
            .read()
            .with_context(|| format!("this needs a clone whose history has {COMMIT}"))?;
        Command::new("tar").arg("-xf").arg(archive).current_dir(&folder).read()?;
        Ok(Self(folder))
    }

    pub(super) fn root(&self) -> &Path {
        &self.0
    }

    pub(super) fn crates(&self) -> PathBuf {
        self.0.join("crates")
    }

    /// A library whose doctests are the Rust in the release's manual and API docs.
    pub(super) fn doctests(&self) -> Result<String> {
        let mut library = String::new();
        for path in git(&["ls-tree", "-r", "--name-only", COMMIT]).read()?.lines() {
            let source = fs::read_to_string(self.0.join(path))?;
            let markdown = match path.rsplit_once('.') {
                Some((_, "md")) => source,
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
