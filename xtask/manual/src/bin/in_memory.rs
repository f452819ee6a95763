include!(concat!(env!("OUT_DIR"), "/in_memory.rs"));
