//! Turning calls into as few commands as will do.
//!
//! Only calls that have not been sent are merged, so every answer was read after its caller asked.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ptr;

use cascache_core::Bytes;
use cascache_core::backend::Token;
use cascache_core::internal::TokenSequence;

use super::{Peer, Shortcuts};
use crate::client::Command;
use crate::transport::request::{
    Action, Arg, Call, Placeholder, Script, ScriptBy, ScriptKind, number, token_bytes,
};

/// Fewer reads than this go one by one. Besides sparing a miss a round trip, that keeps a stored
/// word like `message` from heading a short array, which fred would swallow as a push.
pub(crate) const MIN_MERGED_READS: usize = 6;
/// The weight at which a script takes no more keys, so that it never blocks Redis for long.
const MAX_SCRIPT_WEIGHT: usize = 256;

/// Where the reply to a call will be.
#[derive(Clone)]
pub(super) enum Place {
    /// It is the reply to this command.
    Whole(usize),
    /// The same, but nil means that this placeholder has been written.
    OrWritten(usize, Bytes),
    /// It is an element of the reply to a command.
    Element(usize, usize),
    /// It is that of this earlier call, which asks the same.
    SameAs(usize),
}

pub(super) struct Plan {
    pub(super) commands: Vec<Command>,
    /// One for each call.
    pub(super) places: Vec<Place>,
    peer: Peer,
    shortcuts: Shortcuts,
    tokens: TokenSequence,
}

/// Calls of one script that will share a command.
struct Group {
    script: &'static Script,
    script_by: ScriptBy,
    members: Vec<usize>,
    weight: usize,
}

impl Plan {
    /// `may_repeat` is whether two of the calls can ask the same.
    pub(super) fn new(calls: &[&Call], may_repeat: bool, peer: Peer, shortcuts: Shortcuts) -> Self {
        let places =
            if may_repeat { find_repeats(calls) } else { vec![Place::Whole(0); calls.len()] };
        let mut plan = Self {
            commands: Vec::new(),
            places,
            peer,
            shortcuts,
            tokens: TokenSequence::default(),
        };
        let mut reads = Vec::new();
        let mut reserving = Vec::new();
        let mut alone = Vec::new();
        let mut groups = Vec::new();
        for (at, call) in calls.iter().enumerate() {
            match &call.op.action {
                _ if matches!(plan.places[at], Place::SameAs(_)) => {}
                Action::PerKey(script, _)
                    if script.kind == ScriptKind::LastAndByKey && !call.is_asking() =>
                {
                    join_group(&mut groups, script, at, calls);
                }
                // No two keys need be on one server, or stay there.
                _ if shortcuts.is_cluster || shortcuts.quirks.hides_shards => alone.push(at),
                Action::Get(None) => reads.push(at),
                Action::Get(Some(_)) => reserving.push(at),
                Action::PerKey(script, _) => join_group(&mut groups, script, at, calls),
                Action::Eval(..) | Action::Plain(_) => alone.push(at),
            }
        }
        if reserving.len() < MIN_MERGED_READS { &mut alone } else { &mut reads }
            .append(&mut reserving);
        if reads.len() < MIN_MERGED_READS {
            alone.append(&mut reads);
        } else {
            plan.add_merged_reads(&reads, calls);
        }

        // Scripts go last: each ends a write to the socket, and the last can run the probe.
        alone.sort_by_key(|at| calls[*at].op.script().is_some());
        groups.sort_by_key(|group| group.script.kind == ScriptKind::LastAndByKey);
        alone.into_iter().for_each(|at| plan.add_alone(at, calls));
        groups.into_iter().for_each(|group| plan.add_per_key(group.script, &group.members, calls));
        plan
    }

    fn add_merged_reads(&mut self, reads: &[usize], calls: &[&Call]) {
        let keys = reads.iter().map(|at| calls[*at].op.key.clone()).collect();
        let command = self.push(Command { name: "MGET", args: keys });
        for (element, at) in reads.iter().enumerate() {
            self.places[*at] = Place::Element(command, element);
        }
    }

    fn add_alone(&mut self, at: usize, calls: &[&Call]) {
        let call = calls[at];
        let key = calls[at].op.key.clone();
        if call.is_asking() {
            self.push(Command::bare("ASKING"));
        }
        self.places[at] = match &call.op.action {
            Action::Get(Some(placeholder))
                if self.shortcuts.writes_placeholders && !call.is_asking() =>
            {
                let Placeholder { encode, owner, ttl } = placeholder;
                let bytes = encode(self.peer.stamp, self.tokens.mint(), *owner);
                let [nx, get, px] = ["NX", "GET", "PX"].map(Bytes::from);
                let args = [key, bytes.clone(), nx, get, px, number(ttl.as_millis())];
                Place::OrWritten(self.push(Command::new("SET", args)), bytes)
            }
            Action::Get(_) => Place::Whole(self.push(Command::new("GET", [key]))),
            Action::PerKey(script, _) => return self.add_per_key(script, &[at], calls),
            Action::Eval(script, keys, args) => {
                Place::Whole(self.push_script(script, call, keys.iter(), args.iter()))
            }
            Action::Plain(command) => Place::Whole(self.push(command.clone())),
        };
    }

    fn add_per_key(&mut self, script: &'static Script, members: &[usize], calls: &[&Call]) {
        let ops = members.iter().map(|at| &calls[*at].op);
        let args = ops.clone().flat_map(|op| match &op.action {
            Action::PerKey(_, args) => &args[..],
            _ => &[],
        });
        let command = self.push_script(script, calls[members[0]], ops.map(|op| &op.key), args);
        // The results come after a 0.
        for (element, at) in (1..).zip(members) {
            self.places[*at] = Place::Element(command, element);
        }
    }

    fn push_script<'a>(
        &mut self,
        script: &'static Script,
        call: &Call,
        keys: impl ExactSizeIterator<Item = &'a Bytes>,
        args: impl Iterator<Item = &'a Arg>,
    ) -> usize {
        let text = script.text(self.shortcuts.quirks);
        let (name, script) = match call.script_by {
            ScriptBy::Digest => ("EVALSHA", &*text.digest),
            ScriptBy::Source => ("EVAL", &*text.source),
        };
        let mut words = Vec::with_capacity(4 + 3 * keys.len());
        words.extend([script.into(), number(keys.len() as u64)]);
        words.extend(keys.cloned());
        words.push(self.peer.stamp.to_bytes());
        words.extend(args.map(|arg| match arg {
            Arg::Bytes(bytes) => bytes.clone(),
            Arg::FreshVersion if call.is_asking() => Bytes::new(),
            Arg::FreshToken | Arg::FreshVersion => token_bytes(self.tokens.mint()),
            Arg::Identity(id) => {
                token_bytes(Token::from_bits(id.to_bits() ^ self.peer.link.to_bits()))
            }
        }));
        // The place for the flag that asks for the probe.
        words.push(Bytes::new());
        self.push(Command { name, args: words })
    }

    fn push(&mut self, command: Command) -> usize {
        self.commands.push(command);
        self.commands.len() - 1
    }
}

fn join_group(groups: &mut Vec<Group>, script: &'static Script, at: usize, calls: &[&Call]) {
    let call = calls[at];
    let has_room = |group: &&mut Group| {
        ptr::eq(group.script, script)
            && group.script_by == call.script_by
            && group.weight < MAX_SCRIPT_WEIGHT
            && (script.kind != ScriptKind::LastAndByKey
                || calls[group.members[0]].op.key == call.op.key)
    };
    match groups.iter_mut().rev().find(has_room) {
        Some(group) => {
            group.members.push(at);
            group.weight += call.op.weight();
        }
        None => groups.push(Group {
            script,
            script_by: call.script_by,
            members: vec![at],
            weight: call.op.weight(),
        }),
    }
}

/// Marks each call that asks the same of a key as the first one that names it.
fn find_repeats<'a>(calls: &[&'a Call]) -> Vec<Place> {
    let mut firsts =
        HashMap::with_capacity_and_hasher(calls.len(), foldhash::fast::RandomState::default());
    let place = |(at, &call): (usize, &&'a Call)| match firsts
        .entry((&call.op.key[..], call.op.script().map(ptr::from_ref)))
    {
        Entry::Occupied(first) if asks_the_same(calls[*first.get()], call) => {
            Place::SameAs(*first.get())
        }
        entry => Place::Whole(*entry.insert_entry(at).get()),
    };
    calls.iter().enumerate().map(place).collect()
}

fn asks_the_same(first: &Call, second: &Call) -> bool {
    (first.script_by, first.is_asking()) == (second.script_by, second.is_asking())
        && match (&first.op.action, &second.op.action) {
            (Action::Get(first), Action::Get(second)) => first.is_some() == second.is_some(),
            (Action::PerKey(_, first), Action::PerKey(_, second)) => first == second,
            _ => false,
        }
}
