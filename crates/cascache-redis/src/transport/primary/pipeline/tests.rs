use cascache_core::Bytes;
use tokio::sync::oneshot;

use super::*;
use crate::transport::request::{Op, PerCall, Script};

static SCRIPT: Script = Script::new("return 0");

fn peer(stamp: u8) -> Peer {
    Peer { stamp: Stamp([stamp; 8]), link: Token::from_bits(1) }
}

fn get(key: &'static str) -> Op {
    Op::get(key.into(), None)
}

fn per_key(key: &'static str, arg: &'static str) -> Op {
    Op::per_key(&SCRIPT, key.into(), [arg.into()])
}

fn text(text: &'static str) -> Reply {
    Reply::Bytes(text.into())
}

/// A pipeline of one request for each op.
struct Sent {
    pipeline: Pipeline,
    commands: Vec<Command>,
    callers: Vec<oneshot::Receiver<PerCall<Outcome>>>,
}

impl Sent {
    fn new(ops: impl IntoIterator<Item = Op>, is_cluster: bool) -> Self {
        let request = |op| {
            let (done, outcomes) = oneshot::channel();
            (Request { calls: [Call::new(op)].into(), sizes: None, done }, outcomes)
        };
        let (requests, callers) = ops.into_iter().map(request).unzip();
        let shortcuts =
            Shortcuts { is_cluster, quirks: Quirks::default(), writes_placeholders: true };
        let (pipeline, commands) = Pipeline::new(requests, peer(1), shortcuts);
        Self { pipeline, commands, callers }
    }

    fn names(&self) -> Vec<&str> {
        self.commands.iter().map(|command| command.name).collect()
    }

    fn answer(self, replies: impl IntoIterator<Item = Reply>, peer: Peer) -> Vec<Outcome> {
        self.pipeline.finish(replies.into_iter().collect(), 0, peer, &Address::new("here", 1));
        self.callers.into_iter().flat_map(|mut caller| caller.try_recv().unwrap()).collect()
    }
}

fn replies(outcomes: Vec<Outcome>) -> Vec<Reply> {
    outcomes.into_iter().map(|outcome| outcome.into_result().unwrap().reply).collect()
}

#[test]
fn each_key_is_named_once_and_each_caller_gets_its_own_reply() {
    let keys = ["a", "b", "a", "c", "d", "e", "f", "b"];
    let sent = Sent::new(keys.map(get), false);
    assert_eq!(sent.names(), ["MGET"]);
    assert_eq!(sent.commands[0].args, ["a", "b", "c", "d", "e", "f"].map(Bytes::from));
    let values = Reply::Array(sent.commands[0].args.iter().cloned().map(Reply::Bytes).collect());
    assert_eq!(replies(sent.answer([values], peer(1))), keys.map(text));
}

#[test]
fn calls_of_one_script_share_a_command_except_in_a_cluster() {
    let ops = || [per_key("a", "1"), get("a"), per_key("a", "2"), per_key("a", "2")];
    assert_eq!(Sent::new(ops(), true).names(), ["GET", "EVALSHA", "EVALSHA"]);

    let sent = Sent::new(ops(), false);
    assert_eq!(sent.names(), ["GET", "EVALSHA"]);
    assert_eq!(
        sent.commands[1].args[1..],
        ["2", "a", "a", "\x01\x01\x01\x01\x01\x01\x01\x01", "1", "2", ""].map(Bytes::from)
    );
    let results = Reply::Array(vec![Reply::Int(0), text("first"), text("second")]);
    let expected = ["first", "value", "second", "second"].map(text);
    assert_eq!(replies(sent.answer([text("value"), results], peer(1))), expected);
}

#[test]
fn a_script_that_must_run_last_does_and_is_shared_by_key() {
    static LAST: Script = Script::new("return 1").last_and_by_key();
    let last = |key: &'static str, arg: &'static str| Op::per_key(&LAST, key.into(), [arg.into()]);
    for is_cluster in [false, true] {
        let sent = Sent::new(
            [last("a", "1"), last("b", "2"), per_key("c", "3"), last("a", "4")],
            is_cluster,
        );
        let keys: Vec<_> =
            sent.commands.iter().map(|it| (&it.args[1][..], &it.args[2][..])).collect();
        assert_eq!(
            keys,
            [(b"1", b"c"), (b"2", b"a"), (b"1", b"b")].map(|(count, key)| (&count[..], &key[..]))
        );
    }
}

#[test]
fn replies_from_another_server_history_reach_nobody() {
    let outcomes = Sent::new([get("a")], false).answer([text("old")], peer(2));
    assert!(matches!(outcomes[..], [Outcome::Retry(..)]));
}

#[test]
fn a_redirect_is_followed_only_in_a_cluster() {
    let outcomes = |is_cluster| {
        Sent::new([get("a")], is_cluster).answer([Reply::Error("ASK 1 :7".into())], peer(1))
    };
    let [Outcome::Retry(call, _)] = &outcomes(true)[..] else { panic!("it is not retried") };
    assert!(matches!(&call.route, Route::Ask(target) if **target == Address::new("here", 7)));
    assert!(matches!(outcomes(false)[..], [Outcome::Answered(_)]));
}
