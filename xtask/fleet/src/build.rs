//! The versions of cascache that a worker is built on.

use std::process::Command;
use std::sync::LazyLock;
use std::{env, fmt};

use anyhow::Result;

/// The commits of the releases, oldest first.
static RELEASES: LazyLock<String> =
    LazyLock::new(|| env::var("CASCACHE_RELEASES").expect("`cargo xtask` names the releases"));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Checkout,
    Released { commit: &'static str },
}

impl Build {
    /// The oldest comes first.
    pub fn releases() -> impl Iterator<Item = Self> {
        RELEASES.split(' ').map(|commit| Self::Released { commit })
    }

    pub fn last_release() -> Self {
        Self::releases().last().expect("there is a release")
    }

    /// Its worker program.
    pub fn command(self) -> Result<Command> {
        let program = match self {
            Self::Checkout => "worker".to_owned(),
            Self::Released { commit } => format!("worker-{commit}"),
        };
        Ok(Command::new(env::current_exe()?.with_file_name(program)))
    }
}

impl fmt::Display for Build {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Checkout => f.write_str("this checkout"),
            Self::Released { commit } => write!(f, "release {commit}"),
        }
    }
}
