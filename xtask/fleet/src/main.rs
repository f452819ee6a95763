//! One process of a fleet. The lab starts it, built on this checkout or on a release.

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["work", job] => fleet::work(job),
        ["time", work, url] => fleet::stopwatch::time(work, url),
        ["crowd", crowd] => fleet::crowd::run(crowd),
        ["store", url] => fleet::samples::store(url),
        ["open", url] => fleet::samples::open(url),
        _ => bail!("run this through `cargo xtask`"),
    }
}
