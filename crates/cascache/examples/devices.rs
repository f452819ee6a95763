//! A limit of two devices to an account, where a device that falls silent frees its place.

use std::thread::sleep;
use std::time::Duration;

use cascache::state::{Expiry, MemberSets, Options};

const LIMIT: usize = 2;
const SILENCE: Duration = Duration::from_secs(1);

fn main() -> Result<(), cascache::Error> {
    let devices = MemberSets::new(Options::new().member_expiry(Expiry::After(SILENCE)))?;
    let sign_in = |device| {
        let verdict =
            if devices.admit("ada", device, LIMIT).admitted { "admitted" } else { "refused" };
        println!("{device:<7} {verdict:<9} active: {}", devices.list("ada").join(", "));
    };

    ["phone", "laptop", "tablet", "phone"].into_iter().for_each(sign_in);
    println!("The laptop signs out.");
    devices.remove("ada", "laptop");
    ["tablet", "tv"].into_iter().for_each(sign_in);
    println!("All fall silent for a second.");
    sleep(SILENCE);
    sign_in("tv");
    Ok(())
}
