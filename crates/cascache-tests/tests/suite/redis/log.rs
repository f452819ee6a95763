//! Which entries of the log a renewal returns. The script runs alone here, to fix the order of renewals.

use cascache_testkit::servers::Server;

use super::calls;

const RENEW: &str = concat!(
    "local function renew()\n",
    include_str!("../../../../cascache-redis/src/board/lua/board.lua"),
    include_str!("../../../../cascache-redis/src/board/lua/nodes.lua"),
    include_str!("../../../../cascache-redis/src/board/lua/log.lua"),
    include_str!("../../../../cascache-redis/src/board/lua/renew.lua"),
    "end local strings = renew()[4]\n",
    "return strings and #strings .. ' ' .. table.concat(strings, '\\255\\255') or 'none'",
);
const STAMP: &[u8] = b"a stamp.";

struct Board {
    server: Server,
    epoch: [u8; 8],
    last: u64,
    padding: usize,
}

impl Board {
    fn new() -> Self {
        Self { server: Server::start(), epoch: [1; 8], last: 0, padding: 0 }
    }

    fn entry(&self, number: u64) -> Vec<u8> {
        format!("{}/{number}{}", self.epoch[0], "-".repeat(self.padding)).into_bytes()
    }

    fn joined(&self, from: u64) -> Vec<u8> {
        let entries: Vec<_> = (from + 1..=self.last).map(|number| self.entry(number)).collect();
        entries.join(&b"\xff\xff"[..])
    }

    fn set(&self, fields: &[Vec<u8>]) {
        let words = [&b"HSET"[..], b"board"].into_iter().chain(fields.iter().map(Vec::as_slice));
        self.server.try_run(&words.collect::<Vec<_>>()).unwrap();
    }

    /// Appends as any release does, with no regard for the field "recent".
    fn append_up_to(&mut self, last: u64) {
        let head = [b"\xc1\x01B", STAMP, &self.epoch, &[0; 8], &last.to_be_bytes()].concat();
        let mut fields = vec![b"head".to_vec(), head];
        for number in self.last + 1..=last {
            fields.extend([(number % 1_024).to_string().into_bytes(), self.entry(number)]);
        }
        self.set(&fields);
        self.last = last;
    }

    fn reply(&self, from: u64) -> Vec<u8> {
        let applied = from.to_string();
        let script = [b"EVAL", RENEW.as_bytes(), b"1", b"board", STAMP, b"a token."];
        let node = [&b"one node"[..], b"100", &self.epoch, applied.as_bytes(), b"paced"];
        self.server.try_run(&[&script[..], &node].concat()).unwrap()
    }

    /// Checks what a paced node gets that has applied up to `from`, and tells in how many strings.
    #[track_caller]
    fn renew(&self, from: u64) -> usize {
        let reply = self.reply(from);
        let (strings, entries) = reply.split_at(reply.iter().position(|&it| it == b' ').unwrap());
        assert!(entries[1..] == self.joined(from), "from {from} to {}", self.last);
        str::from_utf8(strings).unwrap().parse().unwrap()
    }

    fn recent(&self) -> Vec<u8> {
        self.server.try_run(&[b"HGET", b"board", b"recent"]).unwrap()
    }

    fn recent_head(&self, from: u64, last: u64) -> Vec<u8> {
        [self.epoch, from.to_be_bytes(), last.to_be_bytes()].concat()
    }
}

#[test]
fn paced_nodes_get_exactly_what_they_lack_in_any_order() {
    let mut board = Board::new();
    // Ahead of the last renewal, behind it, at its end, beyond it, and across the log's wrap.
    for (last, from) in [
        (40, 10),
        (40, 12),
        (43, 12),
        (45, 20),
        (45, 19),
        (70, 44),
        (90, 70),
        (120, 91),
        (120, 119),
        (1_030, 1_000),
        (1_050, 1_024),
    ] {
        board.append_up_to(last);
        assert_eq!(board.renew(from), 1);
    }
}

#[test]
fn paced_nodes_read_the_log_only_for_what_the_last_one_did_not_get() {
    let mut board = Board::new();
    board.append_up_to(40);
    board.renew(10);
    assert_eq!(board.recent(), [board.recent_head(10, 40), board.joined(10)].concat());
    board.renew(12);
    assert_eq!(calls(&board.server, "hmget"), 1);

    board.append_up_to(42);
    board.server.run(&["HDEL", "board", "40"]);
    board.renew(12);
}

#[test]
fn recent_entries_of_another_board_or_that_are_damaged_are_not_used() {
    let mut board = Board::new();
    board.append_up_to(40);
    board.renew(10);
    (board.epoch, board.last) = ([2; 8], 0);
    board.append_up_to(40);
    board.renew(12);

    let too_few = [board.recent_head(0, 40), board.entry(1)].concat();
    let from_the_future = [board.recent_head(12, 41), board.joined(12)].concat();
    for damage in [b"x".to_vec(), too_few, from_the_future] {
        board.set(&[b"recent".to_vec(), damage]);
        board.renew(12);
    }
}

#[test]
fn long_entries_are_neither_joined_nor_kept_twice() {
    let mut board = Board { padding: 300, ..Board::new() };
    board.append_up_to(40);
    assert_eq!(board.renew(0), 40);
    assert_eq!(board.recent(), b"");

    assert_eq!(board.renew(20), 1);
    let recent = [board.recent_head(20, 40), board.joined(20)].concat();
    for (last, strings) in [(60, 1), (80, 40)] {
        board.append_up_to(last);
        assert_eq!(board.renew(20), strings);
        assert!(board.recent() == recent);
    }
}

#[test]
fn a_node_gets_no_entries_if_they_are_too_long_or_one_is_missing() {
    let mut board = Board { padding: 8_000, ..Board::new() };
    board.append_up_to(300);
    assert_eq!(board.reply(0), b"none");
    board.renew(50);
    board.server.run(&["HDEL", "board", "280"]);
    assert_eq!(board.reply(50), b"none");
}
