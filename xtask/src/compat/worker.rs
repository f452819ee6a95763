//! Builds today's fleet worker on the crates of each release.

use anyhow::{Context, Result};
use serde_json::Value;

use super::project::Project;
use super::releases::RELEASES;
use crate::shell::{Run, list, packages, root};

/// Builds `worker-<commit>` beside today's `worker`, and returns the commits, oldest first.
pub(crate) fn build_released_workers(profile: &str) -> Result<Vec<&'static str>> {
    let fleet = package("fleet")?;
    let lab = package("lab")?;
    let sources = root().join("xtask/fleet/src");
    for release in RELEASES {
        release.extract()?;
        let mut project = Project::new("worker", release, &release.folder().join("crates"));
        for dependency in list(&fleet, "dependencies")?.iter().filter(|it| it["optional"] == false)
        {
            project.depend_on(dependency)?;
        }
        for feature in release.offers {
            project.enable(&fleet, feature)?;
        }
        project
            .share_builds(list(&lab, "dependencies")?.iter().filter(|it| it["path"].is_null()))?;
        project.target("[lib]", "fleet", &sources.join("lib.rs"));
        project.target("[[bin]]", &format!("worker-{}", release.commit), &sources.join("main.rs"));
        project.write(root())?;
        project.cargo("build --profile").arg(profile).run()?;
    }
    Ok(RELEASES.iter().map(|release| release.commit).collect())
}

fn package(name: &str) -> Result<Value> {
    let found = packages(root())?.into_iter().find(|package| package["name"] == name);
    found.with_context(|| format!("the workspace has no `{name}`"))
}
