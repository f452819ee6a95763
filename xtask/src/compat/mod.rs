//! Checks this checkout against the last release, which it takes from git history.

mod project;
mod release;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::project::Project;
use self::release::{COMMIT, OUTDATED_TESTS, Release};
use crate::shell::{Run, list, packages, root, text};
use crate::{TEST_THREADS, server};

/// Builds the release's examples, docs and tests on today's crates, and runs them.
pub(crate) fn run_released_programs() -> Result<()> {
    let release = Release::extract()?;
    let mut project = Project::new("programs", &root().join("crates"));
    for package in packages(release.root())? {
        if Path::new(text(&package, "manifest_path")?).starts_with(release.crates()) {
            add_programs_of(&package, &mut project)?;
        }
    }
    let docs = project.folder().join("docs.rs");
    project.target("[lib]", "docs", &docs);
    project.write()?;
    fs::write(docs, release.doctests()?)?;

    let listed = project.cargo("test --test suite").args(["--", "--list"]).read()?;
    let mut tests = project.cargo("test --no-fail-fast");
    tests.args(["--", TEST_THREADS]).env(server::VARIABLE, server::any()?);
    for (test, reason) in OUTDATED_TESTS {
        ensure!(listed.contains(test), "{COMMIT} has no test `{test}`");
        println!("Leaving out `{test}`: {reason}");
        tests.args(["--skip", test]);
    }
    tests.run()
}

fn add_programs_of(package: &Value, project: &mut Project) -> Result<()> {
    if package["publish"].is_null() {
        // A feature that has gone since fails the build.
        project.depend_on_all_features(package)?;
    }
    for dependency in list(package, "dependencies")?.iter().filter(|it| it["kind"] == "dev") {
        project.depend_on(dependency)?;
    }
    for target in list(package, "targets")? {
        let (name, path) = (text(target, "name")?, Path::new(text(target, "src_path")?));
        match target["kind"][0].as_str() {
            Some("test") => project.target("[[test]]", name, path),
            Some("example") => project.target("[[example]]\ntest = true", name, path),
            _ => {}
        }
    }
    Ok(())
}

/// Builds today's fleet worker on the release's crates, and returns the program.
pub(crate) fn build_released_worker(profile: &str) -> Result<PathBuf> {
    const NAME: &str = "worker-released";
    let mut project = Project::new("worker", &Release::extract()?.crates());
    let fleet = packages(root())?.into_iter().find(|package| package["name"] == "fleet");
    for dependency in list(&fleet.context("the workspace has no `fleet`")?, "dependencies")? {
        project.depend_on(dependency)?;
    }
    project.target("[lib]", "fleet", &root().join("xtask/fleet/src/lib.rs"));
    project.target("[[bin]]", NAME, &root().join("xtask/fleet/src/main.rs"));
    project.write()?;
    project.cargo("build --profile").arg(profile).run()?;
    Ok(root().join("target").join(if profile == "dev" { "debug" } else { profile }).join(NAME))
}
