//! Checks the protocol with Spin: whole, and then with each guard taken out.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, root};

pub(crate) fn run(only: &str) -> Result<()> {
    let models = ["derived.pml", "following.pml", "protocol.pml"]
        .into_iter()
        .filter(|model| model.contains(only));
    models.inspect(|model| println!("models/{model}")).try_for_each(check)
}

fn check(model: &str) -> Result<()> {
    let model = root().join("models").join(model);
    let scratch = tempfile::tempdir()?;
    let source = fs::read_to_string(&model)?;
    let breaks: BTreeSet<_> = source
        .lines()
        .filter_map(|line| line.split(' ').nth(1))
        .filter(|word| word.starts_with("BREAK_"))
        .collect();
    ensure!(!breaks.is_empty(), "the model has no guard to take out");

    for variant in ["WHOLE"].into_iter().chain(breaks) {
        Command::new("spin")
            .args([&format!("-D{variant}"), "-a"])
            .arg(&model)
            .current_dir(&scratch)
            .read()?;
        Command::new("cc")
            .args("-O2 -w -DSAFETY -DMEMLIM=16000 -o pan pan.c".split(' '))
            .current_dir(&scratch)
            .read()?;
        let report = Command::new(scratch.path().join("pan"))
            .args(["-w27", "-m1000"])
            .current_dir(&scratch)
            .read()?;
        let states = report
            .lines()
            .find_map(|line| line.trim().strip_suffix(" states, stored"))
            .unwrap_or("?");
        if variant == "WHOLE" {
            let is_complete =
                !["not completed", "too small"].iter().any(|excuse| report.contains(excuse));
            ensure!(
                report.contains("errors: 0") && is_complete,
                "the protocol is not proven:\n{report}"
            );
            println!("{variant}: no violation in {states} states");
        } else {
            ensure!(
                report.contains("pan:1: assertion violated"),
                "{variant} shows no violation:\n{report}"
            );
            println!("{variant}: a violation after {states} states");
        }
    }
    Ok(())
}
