//! The programs of the getting-started page, from `build.rs`. They must compile, and its test must pass.

#![allow(dead_code, unreachable_pub, reason = "each program is a binary to its reader")]

include!(concat!(env!("OUT_DIR"), "/programs.rs"));
