include!(concat!(env!("OUT_DIR"), "/invalidating.rs"));
