//! This checkout against the last release, each in a process of its own.

use anyhow::Result;
use cascache_testkit::servers::Server;
use fleet::Build;

use super::measure::{Comparisons, work};

pub(super) async fn compare(bench: &mut Comparisons<'_>) -> Result<()> {
    let server = Server::start();
    let release = Build::last_release();
    for (name, task) in [
        ("`MemoryStore` hit", "memory"),
        ("`MemoryStore`, 10% invalidate and reload", "reload"),
        ("Near hit", "near"),
        ("Redis hit", "store"),
        ("Redis hit, 256 tasks", "tasks"),
        ("Redis `get_many` of 32", "many"),
        ("Redis miss and fill", "fill"),
        ("Redis `invalidate`", "invalidate"),
        ("Near `invalidate`, 3 nodes", "near-invalidate"),
    ] {
        let time = |build: Build| {
            let output = build
                .command()
                .and_then(|mut it| Ok(it.args(["time", task, &server.url()]).output()?));
            let output = output.expect("a worker runs");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8_lossy(&output.stdout).trim().parse().expect("a time")
        };
        bench
            .compare(
                work(format!("{name}, against the release"), release.to_string()),
                async || time(Build::Checkout),
                async || time(release),
            )
            .await;
    }
    Ok(())
}
