use std::collections::HashSet;

use cascache_core::backend::{Fill, Found, Intent, Revocation, Scope, Token, VersionState};
use cascache_core::{Bytes, GenStore, KeyMutator, WriteOutcome};
use futures_util::future::join_all;

use super::{AWKWARD_KEYS, awkward_payloads, minute};

/// A store as one cache sees it.
struct View<'a, S> {
    store: &'a S,
    scope: Scope,
}

impl<'a, S: GenStore> View<'a, S> {
    fn new(store: &'a S, namespace: &str) -> Self {
        Self { store, scope: Scope::new(namespace) }
    }

    async fn state(&self, key: &str) -> VersionState {
        self.store.current(&self.scope, &[key]).await.expect("current")[0]
    }

    async fn reserve(&self, key: &str) -> Token {
        match self.store.reserve(&self.scope, &[key]).await.expect("reserve")[..] {
            [VersionState::Current(token)] => token,
            ref other => panic!("reserving gave {other:?}"),
        }
    }

    async fn confirms(&self, key: &str, token: Token) -> bool {
        self.store.confirm(&self.scope, &[(key, token, minute())]).await.expect("confirm")[0]
    }

    async fn revoke(&self, what: Revocation<'_>) {
        self.store.revoke(&self.scope, what).await.expect("revoke");
    }
}

impl<S: KeyMutator> View<'_, S> {
    async fn read(&self, key: &str, intent: Intent) -> Found<Bytes> {
        self.store.read(&self.scope, &[key], intent).await.pop().expect("an answer")
    }

    async fn fill(&self, key: &str, payload: &[u8], token: Token) -> WriteOutcome {
        let fills = [Fill::new(key, payload, token, minute())];
        self.store.fill(&self.scope, &fills).await.pop().expect("an answer").expect("fill")
    }
}

/// Checks the contract of [`GenStore`].
pub async fn gen_store(store: &impl GenStore) {
    versions_are_created_once_and_never_return(View::new(store, "versions")).await;
    keys_and_namespaces_stay_apart(store).await;
    holds_end_only_with_their_writers(View::new(store, "holds")).await;
    store.close(&Scope::new("versions")).await.expect("close");
}

async fn versions_are_created_once_and_never_return(view: View<'_, impl GenStore>) {
    assert_eq!(view.state("k").await, VersionState::Absent);
    assert!(!view.confirms("k", Token::from_bits(0)).await, "no version matches nothing");
    assert_eq!(view.state("k").await, VersionState::Absent, "looking creates nothing");

    let mut seen = HashSet::new();
    for _ in 0..20 {
        let racers = join_all((0..4).map(|_| view.reserve("k"))).await;
        let token = racers[0];
        assert!(racers.iter().all(|racer| *racer == token), "racing reservations agree");
        assert!(seen.insert(token), "a token came back");
        assert!(view.confirms("k", token).await);

        view.revoke(Revocation::Versions(&[("k", Token::mint())])).await;
        assert_eq!(
            view.state("k").await,
            VersionState::Current(token),
            "another version was to go"
        );
        let keys = ["k"];
        let versions = [("k", token)];
        let ways =
            [Revocation::Keys(&keys), Revocation::Versions(&versions), Revocation::Namespace];
        view.revoke(ways[seen.len() % ways.len()]).await;
        assert_eq!(view.state("k").await, VersionState::Absent);
        assert!(!view.confirms("k", token).await, "a deleted version matched");
    }
}

async fn keys_and_namespaces_stay_apart(store: &impl GenStore) {
    let short = View::new(store, "a");
    let long = View::new(store, "a:b");
    let states = store.reserve(&short.scope, &AWKWARD_KEYS).await.expect("reserve");
    assert_eq!(states.iter().collect::<HashSet<_>>().len(), AWKWARD_KEYS.len());
    assert_eq!(store.current(&short.scope, &AWKWARD_KEYS).await.expect("current"), states);
    assert_eq!(store.current(&short.scope, &[]).await.expect("current"), []);

    let token = long.reserve("c").await;
    assert_ne!(short.reserve("b:c").await, token);
    for namespace in ["a", "*", "a*", "a:*", "???", "[a]"] {
        View::new(store, namespace).revoke(Revocation::Namespace).await;
    }
    assert_eq!(short.state("b:c").await, VersionState::Absent);
    assert_eq!(
        long.state("c").await,
        VersionState::Current(token),
        "another namespace was cleared"
    );
}

async fn holds_end_only_with_their_writers(view: View<'_, impl GenStore>) {
    let keys = &["k"][..];
    let first = Token::mint();
    let second = Token::mint();
    let token = view.reserve("k").await;
    for writer in [first, second] {
        view.revoke(Revocation::Hold { keys, writer, ttl: minute() }).await;
    }
    let versions = [("k", token)];
    for what in [
        Revocation::Keys(keys),
        Revocation::Namespace,
        Revocation::Versions(&versions),
        Revocation::Release { keys, writer: first },
        Revocation::Release { keys, writer: first },
    ] {
        view.revoke(what).await;
        let reserved = view.store.reserve(&view.scope, keys).await.expect("reserve");
        assert_eq!(reserved, [VersionState::Held], "{what:?} lifted a hold");
        assert!(!view.confirms("k", token).await);
    }
    view.revoke(Revocation::Release { keys, writer: second }).await;
    assert_eq!(view.state("k").await, VersionState::Absent);

    view.reserve("k").await;
    view.revoke(Revocation::Release { keys, writer: second }).await;
    assert_eq!(
        view.state("k").await,
        VersionState::Absent,
        "a release invalidates, hold or no hold"
    );
}

/// Checks the contract of [`KeyMutator`], including that of [`GenStore`].
pub async fn key_mutator(store: &impl KeyMutator) {
    let view = View::new(store, "records");
    let hold = Revocation::Hold { keys: &["k"], writer: Token::mint(), ttl: minute() };
    for what in [Revocation::Keys(&["k"]), Revocation::Namespace, hold] {
        assert!(matches!(view.read("k", Intent::Get).await, Found::Miss(None)));
        let Found::Miss(Some(token)) = view.read("k", Intent::Load).await else {
            panic!("a loading read reserves a version");
        };
        assert_eq!(view.fill("k", b"x", Token::mint()).await, WriteOutcome::VersionMismatch);
        for payload in awkward_payloads() {
            assert_eq!(view.fill("k", &payload, token).await, WriteOutcome::Stored);
            let found = view.read("k", Intent::Load).await;
            assert!(matches!(found, Found::Hit(hit) if hit.value == payload && hit.token == token));
        }
        assert_eq!(view.reserve("k").await, token, "a value keeps its version");

        view.revoke(what).await;
        assert_eq!(view.fill("k", b"late", token).await, WriteOutcome::VersionMismatch);
    }
    assert!(matches!(view.read("k", Intent::Load).await, Found::Held));
    if store.keeps_metadata() {
        metadata_comes_back(View { store, scope: Scope::with_schema("metadata", 1) }).await;
    }
    gen_store(store).await;
}

async fn metadata_comes_back(view: View<'_, impl KeyMutator>) {
    let token = view.reserve("k").await;
    for metadata in awkward_payloads().iter().rev() {
        let mut fill = Fill::new("k", &b"payload"[..], token, minute());
        fill.metadata = metadata;
        view.store.fill(&view.scope, &[fill]).await.pop().expect("an answer").expect("fill");
        let Found::Hit(hit) = view.read("k", Intent::Get).await else {
            panic!("the value is lost")
        };
        assert_eq!((&hit.value[..], &hit.metadata), (&b"payload"[..], metadata));
    }
}
