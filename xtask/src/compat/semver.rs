//! Has cargo-semver-checks compare today's API with that of a release.

use anyhow::Result;

use super::release::Release;
use crate::shell::{Run, cargo, in_path, libraries, text};

pub(super) fn check(release: &Release) -> Result<()> {
    if in_path("cargo-semver-checks").is_none() {
        println!("cargo-semver-checks is not installed, so it has not checked {}.", release.commit);
        return Ok(());
    }
    // Whatever the version numbers say, nothing may break.
    let mut check = cargo("semver-checks --all-features --release-type minor --baseline-root");
    check.arg(release.folder());
    for library in libraries(&release.folder())? {
        check.args(["--package", text(&library, "name")?]);
    }
    check.run()
}
