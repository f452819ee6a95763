//! Builds the programs of a release on today's crates, and runs their tests.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::project::Project;
use super::release::Release;
use super::releases::OUTDATED_TESTS;
use crate::shell::{EXAMPLE, Run, libraries, list, packages, root, text};
use crate::{TEST_THREADS, server};

/// A suite repeats its tests for two clients, and its cases for many topologies and deployments. The
/// repeats make the same calls, and today's suite runs them all. What is left is every test on fred,
/// and every case on each kind of store, one of them on redis-rs.
const REPEATS: &[&str] = &[
    "::redis_rs",
    "cases::local::",
    "cases::redis_bytes_redis_rs",
    "cases::redis_cluster",
    "cases::redis_near_fred",
    "cases::redis_sentinel",
    "cases::redis_store_redis_rs",
    "cases::redis_versions",
];

/// It spends a minute on millions of keys, through calls that the suite makes too. Today's is run.
const MEMORY_TEST: &str = "memory_is_bounded";

/// Its 1,000 callers must all arrive within `hedge_after`, so it runs with no other test beside it.
const HURRIED_TEST: &str = "two_failures_release_the_waiters";

/// The examples, docs and tests of its crates. Those of the command-line tool run today's `tool`.
pub(super) fn test_crates(release: &Release, tool: &Path) -> Result<()> {
    let mut project = Project::new("programs", release, &root().join("crates"));
    for library in libraries(&release.folder())? {
        // A feature that has gone since fails the build.
        project.depend_on_all_features(&library)?;
    }
    for package in packages(&release.folder())? {
        if Path::new(text(&package, "manifest_path")?).starts_with(release.folder().join("crates"))
        {
            add_programs_of(&package, &mut project)?;
        }
    }
    let todays = packages(root())?;
    let tested = todays.iter().filter(|it| it["name"] != "fleet" && it["name"] != "lab");
    project.share_builds(tested.filter_map(|it| it["dependencies"].as_array()).flatten())?;
    let docs = project.folder().join("docs.rs");
    project.target("[lib]", "docs", &docs);
    project.write(root())?;
    fs::write(docs, release.doctests()?)?;

    let server = server::any()?;
    let test = |args| {
        let mut test = project.cargo(args);
        test.env("CARGO_BIN_EXE_cascache", tool).env(server::VARIABLE, &server);
        test
    };
    let skips = skips(release, &test("test --tests -- --list").read()?)?;
    test("test --test suite -- --test-threads=1").arg(HURRIED_TEST).args(&skips).run()?;
    test("test --no-fail-fast -- --skip").args([HURRIED_TEST, TEST_THREADS]).args(&skips).run()
}

/// The arguments that leave out some of the `listed` tests.
fn skips(release: &Release, listed: &str) -> Result<Vec<&'static str>> {
    let mut names = [REPEATS, &[MEMORY_TEST]].concat();
    for outdated in OUTDATED_TESTS.iter().filter(|it| it.releases.contains(&release.commit)) {
        println!("Leaving out `{}`: {}", outdated.name, outdated.reason);
        names.push(outdated.name);
    }
    for name in &names {
        ensure!(listed.contains(name), "{} has no test `{name}`", release.commit);
    }
    Ok(names.into_iter().flat_map(|name| ["--skip", name]).collect())
}

fn add_programs_of(package: &Value, project: &mut Project) -> Result<()> {
    for dependency in list(package, "dependencies")? {
        if dependency["kind"] == "dev" || dependency["optional"] == false {
            project.depend_on(dependency)?;
        }
    }
    for target in list(package, "targets")? {
        let name = text(target, "name")?;
        let path = Path::new(text(target, "src_path")?);
        match target["kind"][0].as_str() {
            Some("test") => project.target("[[test]]", name, path),
            Some("example") => project.target("[[example]]\ntest = true", name, path),
            Some("custom-build") => project.build_script(path),
            _ => {}
        }
    }
    Ok(())
}

/// The example that has a workspace of its own, if the release has it.
pub(super) fn test_service(release: &Release, tool: &Path) -> Result<()> {
    let folder = release.folder().join(EXAMPLE);
    if !folder.exists() {
        return Ok(());
    }
    let mut project = Project::new("service", release, &root().join("crates"));
    for package in packages(&folder)? {
        for dependency in list(&package, "dependencies")? {
            project.depend_on(dependency)?;
        }
        for target in list(&package, "targets")? {
            let heading = if target["kind"][0] == "bin" { "[[bin]]" } else { "[[test]]" };
            project.target(heading, text(target, "name")?, Path::new(text(target, "src_path")?));
        }
    }
    project.write(&root().join(EXAMPLE))?;
    project.cargo("test").env(server::VARIABLE, server::any()?).env("CASCACHE_TOOL", tool).run()
}
