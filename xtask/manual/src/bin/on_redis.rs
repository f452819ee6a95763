include!(concat!(env!("OUT_DIR"), "/on_redis.rs"));
