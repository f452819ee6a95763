//! Checks this checkout against every release.

mod programs;
mod project;
mod release;
mod releases;
mod semver;
mod worker;

use anyhow::Result;

use self::releases::RELEASES;
pub(crate) use self::worker::build_released_workers;
use crate::shell::{Run, cargo};
use crate::{TEST, build_tool, lab};

pub(crate) fn run() -> Result<()> {
    // No released test names every future and every type, as this one does.
    cargo(TEST).args(["--test", "auto_traits"]).run()?;
    lab(&["compat", "--quick"])?;
    let tool = build_tool()?;
    for release in RELEASES {
        release.extract()?;
        programs::test_crates(release, &tool)?;
        programs::test_service(release, &tool)?;
        semver::check(release)?;
    }
    Ok(())
}
