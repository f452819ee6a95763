//! `cascache nodes`.

use cascache_core::Error;
use cascache_redis::Redis;
use cascache_redis::operator::{self, ListedNode};
use serde_json::json;

use crate::report::{Report, escape, hex, millis};

pub(crate) async fn run(redis: &Redis, namespace: &str) -> Result<Report, Error> {
    let Some(board) = operator::board(redis, namespace).await? else {
        let line = format!("`{}` has no near nodes", escape(namespace));
        return Ok(Report::new(vec![line], json!({ "board": null, "nodes": [] })));
    };
    let mut lines = vec![
        format!("{} nodes; {} entries logged in {:?}", board.nodes.len(), board.entries, board.age),
        format!("{:<16}  {:>10}  entries behind", "node", "lease left"),
    ];
    for ListedNode { id, lease, lag } in &board.nodes {
        let lag = lag.map_or("keeps no copies".into(), |lag| lag.to_string());
        lines.push(format!("{}  {:>7} ms  {lag}", hex(*id), millis(*lease)));
    }
    let node = |node: &ListedNode| json!({ "id": hex(node.id), "lease_ms": millis(node.lease), "lag": node.lag });
    let json = json!({
        "board": { "age_ms": millis(board.age), "entries": board.entries },
        "nodes": board.nodes.iter().map(node).collect::<Vec<_>>(),
    });
    Ok(Report::new(lines, json))
}
