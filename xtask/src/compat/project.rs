//! A generated package that builds the sources of one commit on the crates of another.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use super::release::Release;
use crate::shell::{cargo, list, root, text};

#[derive(Default)]
pub(super) struct Project {
    name: String,
    folder: PathBuf,
    /// Where the cascache crates are taken from.
    crates: PathBuf,
    dependencies: BTreeMap<String, Dependency>,
    /// The features that the sources may test for. All are on.
    features: BTreeSet<String>,
    build_script: Option<PathBuf>,
    targets: String,
}

#[derive(Default)]
struct Dependency {
    origin: String,
    uses_default_features: bool,
    features: BTreeSet<String>,
}

impl Project {
    pub(super) fn new(purpose: &str, release: &Release, crates: &Path) -> Self {
        Self {
            // In one target folder, cargo would take two packages of one name for the same.
            name: format!("{purpose}-{}", release.commit),
            // As deep in the release as its crates, whose build scripts read files by relative paths.
            folder: release.folder().join("generated").join(purpose),
            crates: crates.to_owned(),
            ..Self::default()
        }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Adds a dependency, as `cargo metadata` describes it.
    pub(super) fn depend_on(&mut self, metadata: &Value) -> Result<()> {
        let dependency = self.dependency(text(metadata, "name")?, text(metadata, "req")?);
        dependency.uses_default_features |= metadata["uses_default_features"] == true;
        let features = list(metadata, "features")?.iter().filter_map(Value::as_str);
        dependency.features.extend(features.map(str::to_owned));
        Ok(())
    }

    pub(super) fn depend_on_all_features(&mut self, package: &Value) -> Result<()> {
        let features = package["features"].as_object().context("a package has no features")?;
        let dependency = self.dependency(text(package, "name")?, text(package, "version")?);
        dependency.features.extend(features.keys().cloned());
        self.features.extend(features.keys().filter(|name| *name != "default").cloned());
        Ok(())
    }

    /// Turns on a feature of `package`, whose sources this builds, with all that the feature needs.
    pub(super) fn enable(&mut self, package: &Value, feature: &str) -> Result<()> {
        for need in list(&package["features"], feature)?.iter().filter_map(Value::as_str) {
            if let Some(name) = need.strip_prefix("dep:") {
                let optional = list(package, "dependencies")?.iter().find(|it| it["name"] == name);
                self.depend_on(optional.with_context(|| format!("`{name}` is no dependency"))?)?;
            } else if let Some((name, feature)) = need.split_once('/') {
                let dependency = self.dependencies.get_mut(name);
                let dependency = dependency.with_context(|| format!("`{name}` is not enabled"))?;
                dependency.features.insert(feature.to_owned());
            } else {
                self.enable(package, need)?;
            }
        }
        self.features.insert(feature.to_owned());
        Ok(())
    }

    /// Shares builds with today's packages that have these `dependencies`.
    ///
    /// Cargo builds a crate anew for each set of features, so this asks for the same set. It does so
    /// through an empty package, since the sources may need other versions of the same crates.
    pub(super) fn share_builds<'a>(
        &mut self,
        dependencies: impl IntoIterator<Item = &'a Value>,
    ) -> Result<()> {
        let mut empty = Self {
            name: format!("{}-features", self.name),
            folder: self.folder.with_extension("features"),
            crates: self.crates.clone(),
            ..Self::default()
        };
        dependencies.into_iter().try_for_each(|dependency| empty.depend_on(dependency))?;
        let library = empty.folder.join("lib.rs");
        empty.target("[lib]", "features", &library);
        empty.write(root())?;
        if !library.exists() {
            fs::write(library, "")?;
        }
        let origin = format!("path = {:?}", empty.folder);
        self.dependencies.insert(empty.name, Dependency { origin, ..Dependency::default() });
        Ok(())
    }

    fn dependency(&mut self, name: &str, version: &str) -> &mut Dependency {
        let origin = if name.starts_with("cascache") {
            format!("path = {:?}", self.crates.join(name))
        } else {
            format!("version = {version:?}")
        };
        let new = || Dependency { origin, ..Dependency::default() };
        self.dependencies.entry(name.to_owned()).or_insert_with(new)
    }

    pub(super) fn target(&mut self, heading: &str, name: &str, path: &Path) {
        self.targets += &format!("{heading}\nname = {name:?}\npath = {path:?}\n\n");
    }

    pub(super) fn build_script(&mut self, path: &Path) {
        self.build_script = Some(path.to_owned());
    }

    /// Writes it with the versions and profiles of today's `workspace`, to share builds with that.
    pub(super) fn write(&self, workspace: &Path) -> Result<()> {
        let Self { name, folder, targets, features, .. } = self;
        let model = fs::read_to_string(workspace.join("Cargo.toml"))?;
        let profiles = model.find("[profile").map_or("", |start| &model[start..]);
        let build = self.build_script.as_ref().map_or("false".into(), |path| format!("{path:?}"));
        let mut manifest = format!(
            "[workspace]\n\n[package]\nname = {name:?}\nedition = \"2024\"\nbuild = {build}\n\n\
             {targets}{profiles}\n\
             [lints.rust]\nunexpected_cfgs = \"allow\"\ndead_code = \"allow\"\n\n[features]\ndefault = {:?}\n",
            Vec::from_iter(features)
        );
        manifest.extend(features.iter().map(|feature| format!("{feature} = []\n")));
        manifest += "\n[dependencies]\n";
        for (name, Dependency { origin, uses_default_features, features }) in &self.dependencies {
            manifest += &format!(
                "{name} = {{ {origin}, default-features = {uses_default_features}, features = {:?} }}\n",
                Vec::from_iter(features)
            );
        }
        fs::create_dir_all(folder)?;
        fs::copy(workspace.join("Cargo.lock"), folder.join("Cargo.lock"))?;
        Ok(fs::write(folder.join("Cargo.toml"), manifest)?)
    }

    pub(super) fn cargo(&self, args: &str) -> Command {
        let mut command = cargo(args);
        command.current_dir(self.folder()).env("CARGO_TARGET_DIR", root().join("target"));
        command
    }
}
