//! The rules, on virtual time. Every step is committed, and then read again from the store.

use std::net::IpAddr;
use std::time::Duration;

use penstock_link::Change;
use penstock_netbore::{Notice, Reservation, Standing, State};
use tempfile::TempDir;

use crate::api::{CredentialRequest, NewCredential};
use crate::netbore::book::{Book, Create, Owner, Proof, Quota, Tunnel, Turn};
use crate::netbore::credentials::{self, Manager};
use crate::netbore::refusal::Refusal;
use crate::store::{Draft, Records, Store, Values};

struct Desk {
    store: Store,
    now: u64,
    here: Option<IpAddr>,
    _directory: TempDir,
}

impl Desk {
    fn new() -> Self {
        let (store, _directory) = super::new_store();
        Self { store, now: 1000, here: None, _directory }
    }

    fn step<T>(&self, call: impl FnOnce(&mut Book, &mut Turn<'_>) -> T) -> T {
        let mut turn = Turn::new(Draft::new(&self.store), Duration::from_secs(self.now));
        let outcome = call(&mut Book::load(self.here, &mut turn).unwrap(), &mut turn);
        turn.draft.commit().unwrap();
        outcome
    }

    fn create(&self, call: Create) -> Result<Tunnel, Refusal> {
        self.step(|book, turn| Ok(book.create(call, turn)?.1))
    }

    fn delete(&self, tunnel: &Tunnel, proof: &Proof) -> Result<(), u16> {
        let deleted = self.step(|book, turn| book.delete(&tunnel.id, proof, turn));
        deleted.map_err(|refusal| refusal.status.as_u16())
    }

    fn command(&self, request: CredentialRequest) -> anyhow::Result<String> {
        self.step(|book, turn| credentials::handle(&request, book, turn))
    }

    fn manager(&self, id: &str, names: &[&str]) -> Proof {
        let names = names.iter().map(ToString::to_string).collect();
        let answer = self.command(CredentialRequest::Add { id: id.into(), names }).unwrap();
        let secret = serde_json::from_str::<NewCredential>(&answer).unwrap().client_secret;
        assert!(self.store.scan("").unwrap().iter().all(|(_, row)| !row.contains(&secret)));
        let manager = self.step(|_, turn| Manager::log_in(id.into(), &secret, turn));
        Proof { manager: Some(manager.unwrap()), recreate: None }
    }

    /// Whether the name outlasts a review at that time.
    fn keeps(&mut self, name: &str, now: u64, standing: Option<Standing>) -> bool {
        self.now = now;
        self.step(|book, turn| {
            book.review(name, standing.as_ref(), turn);
            book.get(name).is_some()
        })
    }
}

fn call(name: &str, proof: &Proof) -> Create {
    Create {
        proof: proof.clone(),
        anonymous: Some(Owner::Anonymous("a".into())),
        name: Some(name.into()),
        standing: None,
        idempotency_key: None,
        token_secs: 300,
        recreate_secs: 3600,
        quota: Quota { total: 3, per_owner: 2 },
    }
}

const NOBODY: &Proof = &Proof { manager: None, recreate: None };

fn holder(tunnel: &Tunnel) -> Proof {
    Proof { manager: None, recreate: Some((tunnel.id.clone(), tunnel.recreate_id.clone())) }
}

fn standing(id: &str, state: State, is_held: bool) -> Option<Standing> {
    Some(Standing { id: id.into(), state, is_held })
}

#[test]
fn a_recreate_token_is_retired_by_its_use_and_not_by_a_refusal() {
    let mut desk = Desk::new();
    let first = desk.create(call("app", NOBODY)).unwrap();
    assert_eq!(desk.create(call("app", NOBODY)), Err(Refusal::TAKEN));
    assert_eq!(desk.create(call("other", &holder(&first))).unwrap_err().status, 403);
    let closed = Create { anonymous: None, ..call("app", &holder(&first)) };
    assert_eq!(desk.create(closed), Err(Refusal::NO_TOKEN));

    let second = desk.create(call("app", &holder(&first))).unwrap();
    assert_eq!(second.id, first.id);
    assert_eq!(desk.create(call("app", &holder(&first))), Err(Refusal::RETIRED));
    assert_eq!(desk.delete(&first, &holder(&first)), Err(401));
    desk.now += 3601;
    assert_eq!(desk.create(call("app", &holder(&second))), Err(Refusal::RETIRED));
}

#[test]
fn a_recreate_whose_answer_was_lost_can_be_repeated_with_its_key() {
    let desk = Desk::new();
    let first = desk.create(call("app", NOBODY)).unwrap();
    let renew = |from: &Tunnel, key: &str| {
        desk.create(Create { idempotency_key: Some(key.into()), ..call("app", &holder(from)) })
    };
    let (lost, repeated) = (renew(&first, "one").unwrap(), renew(&first, "one").unwrap());
    assert_eq!(renew(&first, "two"), Err(Refusal::RETIRED));
    assert_eq!(renew(&lost, "one"), Err(Refusal::RETIRED));
    assert_eq!(renew(&repeated, "two").unwrap().id, first.id);
    assert_eq!(renew(&first, "one"), Err(Refusal::RETIRED));
}

#[test]
fn a_tenant_reaches_only_its_own_tunnels_and_names() {
    let desk = Desk::new();
    let squatter = desk.create(call("shop", NOBODY)).unwrap();
    let (ann, bob) = (desk.manager("ann", &["Shop"]), desk.manager("bob", &[]));
    assert_eq!(desk.create(call("shop", &holder(&squatter))), Err(Refusal::RETIRED));
    assert_eq!(desk.create(call("shop", &bob)), Err(Refusal::TAKEN));
    let add = CredentialRequest::Add { id: "cat".into(), names: vec!["shop".into()] };
    assert!(desk.command(add).unwrap_err().to_string().contains("kept for the credential ann"));

    let (shop, blog) = (call("shop", &ann), call("blog", &bob));
    let (shop, blog) = (desk.create(shop).unwrap(), desk.create(blog).unwrap());
    assert_eq!(desk.create(call("blog", &ann)), Err(Refusal::TAKEN));
    assert_eq!(
        desk.step(|book, turn| book.list(&ann, turn)),
        Ok(vec![("shop".into(), shop.clone())])
    );
    assert_eq!(desk.create(call("shop", &ann)).unwrap().id, shop.id);
    let attempts = [NOBODY, &bob, &holder(&blog), &ann, &ann].map(|who| desk.delete(&shop, who));
    assert_eq!(attempts, [Err(401), Err(403), Err(403), Ok(()), Err(404)]);
    assert_eq!(desk.delete(&blog, &holder(&blog)), Ok(()));
}

#[test]
fn removing_a_credential_voids_its_tokens_even_if_its_id_returns() {
    let desk = Desk::new();
    let old = desk.manager("ann", &["shop"]);
    let shop = desk.create(call("shop", &old)).unwrap();
    desk.command(CredentialRequest::Remove { id: "ann".into() }).unwrap();
    desk.manager("ann", &[]);
    assert_eq!(desk.create(call("blog", &old)).unwrap_err().status, 401);
    assert_eq!(desk.create(call("shop", &holder(&shop))), Err(Refusal::RETIRED));
    assert_ne!(desk.create(call("shop", NOBODY)).unwrap().id, shop.id);
}

#[test]
fn a_name_held_from_elsewhere_is_taken_and_quotas_spare_renewals() {
    let desk = Desk::new();
    let beside =
        |is_held| Create { standing: standing("x", State::Down, is_held), ..call("a", NOBODY) };
    assert_eq!(desk.create(beside(true)), Err(Refusal::TAKEN));
    let first = desk.create(beside(false)).unwrap();
    let ann = desk.manager("ann", &[]);
    let calls = [("b", NOBODY), ("c", NOBODY), ("c", &ann), ("d", &ann), ("a", &holder(&first))];
    let refusals =
        calls.map(|(name, who)| Some(desk.create(call(name, who)).err()?.status.as_u16()));
    assert_eq!(refusals, [None, Some(429), None, Some(429), None]);
}

#[test]
fn a_record_goes_once_its_time_is_up_and_no_agent_holds_it() {
    let mut desk = Desk::new();
    let [idle, used] = ["idle", "used"].map(|name| desk.create(call(name, NOBODY)).unwrap().id);
    assert!(desk.keeps("idle", 1300, standing(&idle, State::Pending, false)));
    assert!(!desk.keeps("idle", 1301, standing(&idle, State::Pending, false)));
    assert!(desk.keeps("used", 1301, standing(&used, State::Down, false)));
    assert!(desk.keeps("used", 4600, None));
    assert!(desk.keeps("used", 4601, standing(&used, State::Active, true)));
    assert!(desk.keeps("used", 4602, standing(&used, State::Down, true)));
    assert!(!desk.keeps("used", 4603, standing(&used, State::Down, false)));
}

#[test]
fn an_active_tunnel_is_not_due_again_until_its_agent_leaves() {
    let mut desk = Desk::new();
    let id = desk.create(call("app", NOBODY)).unwrap().id;
    desk.now = 5000;
    desk.step(|book, turn| {
        let due = |book: &Book, now| book.due(Duration::from_secs(now), 9).len();
        assert_eq!((due(book, 1300), due(book, 1301)), (0, 1));
        book.review("app", standing(&id, State::Active, true).as_ref(), turn);
        assert_eq!(due(book, 6000), 0);
        book.record(&Notice { name: "app".into(), id, departure: Some("closed".into()) }, turn);
        assert_eq!(due(book, 5000), 1);
    });
}

/// Every later release must read these.
#[test]
fn stored_rows_are_read_whole() {
    let desk = Desk::new();
    let tunnel = |id: &str, owner: &str| {
        format!(
            r#"{{"id":"{id}","owner":{owner},"created_at":1,"expires_at":2,"recreate_id":"r",
                "recreate_expires_at":2000,"retry":null,"has_connected":true}}"#
        )
    };
    // The hash is BLAKE3's published one for no input.
    let credential = r#"{"serial":"s","created_at":1,"names":["kept"],
        "secret_hash":"af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"}"#;
    let rows = [
        ("netbore/tunnel/app", tunnel("one", r#"{"credential":"ann"}"#)),
        ("netbore/tunnel/demo", tunnel("two", r#"{"anonymous":"00ff"}"#)),
        ("netbore/credential/ann", credential.into()),
        ("netbore/kept/kept", r#""ann""#.into()),
    ];
    let rows = Values::from(rows.map(|(key, row)| (key.to_owned(), Some(row))));
    assert!(desk.store.commit(&Values::new(), &rows).unwrap());
    assert_eq!(desk.create(call("kept", NOBODY)), Err(Refusal::TAKEN));
    desk.step(|book, turn| {
        let expected = Reservation { id: "one".into(), recreate_id: "r".into(), has_connected: true };
        assert!(matches!(&turn.effects[..], [Change::SetTunnel(name, Some(first)), _] if name == "app" && *first == expected));
        let manager = Manager::log_in("ann".into(), "", turn).unwrap();
        let own = book.list(&Proof { manager: Some(manager), recreate: None }, turn).unwrap();
        assert_eq!((own.len(), own[0].1.expires_at, own[0].1.recreate_expires_at), (1, 2, 2000));
    });
}

#[test]
fn no_id_is_a_name_and_a_keeper_displaces_a_token_from_elsewhere() {
    let desk = Desk::new();
    let alice = desk.manager("alice", &["app"]);
    let standing = Some(Standing { id: "x_1".into(), state: State::Active, is_held: true });
    assert!(desk.create(Create { standing: standing.clone(), ..call("shop", &alice) }).is_err());
    let tunnel = desk.create(Create { standing, ..call("app", &alice) }).unwrap();
    assert!(penstock_netbore::name::parse(&tunnel.id).is_err());
}

#[test]
fn an_edge_whose_book_is_behind_decides_by_the_store() {
    let desk = Desk::new();
    let first = desk.create(call("app", NOBODY)).unwrap();
    let turn = || Turn::new(Draft::new(&desk.store), Duration::from_secs(desk.now));
    let [mut one, mut two] = [(); 2].map(|()| Book::load(None, &mut turn()).unwrap());
    desk.create(call("app", &holder(&first))).unwrap();
    desk.create(call("shop", NOBODY)).unwrap();

    assert_eq!(one.create(call("shop", NOBODY), &mut turn()), Err(Refusal::TAKEN));
    assert_eq!(one.create(call("app", &holder(&first)), &mut turn()), Err(Refusal::RETIRED));
    assert_eq!(two.delete(&first.id, &holder(&first), &mut turn()), Err(Refusal::RETIRED));
}

#[test]
fn of_two_edges_that_give_out_one_name_the_loser_takes_up_the_winners_tunnel() {
    let desk = Desk::new();
    let turn = || Turn::new(Draft::new(&desk.store), Duration::from_secs(desk.now));
    let (mut loser, mut lost) = (Book::load(None, &mut turn()).unwrap(), turn());
    loser.create(call("app", NOBODY), &mut lost).unwrap();
    loser.create(call("shop", NOBODY), &mut lost).unwrap();
    let won = desk.create(call("app", NOBODY)).unwrap();
    assert!(lost.draft.commit().is_err());

    let mut next = turn();
    loser.recover(&mut next).unwrap();
    assert_eq!((loser.get("app"), loser.count()), (Some(&won), 1));
    assert!(matches!(
        &next.effects[..],
        [Change::SetTunnel(_, Some(own)), Change::SetTunnel(_, None)] if own.id == won.id
    ));
}

#[test]
fn names_that_were_loaded_in_a_turn_that_failed_still_reach_the_shards() {
    let desk = Desk::new();
    desk.create(call("app", NOBODY)).unwrap();
    let turn = || Turn::new(Draft::new(&desk.store), Duration::from_secs(desk.now));
    let mut next = turn();
    Book::load(None, &mut turn()).unwrap().recover(&mut next).unwrap();
    assert!(matches!(&next.effects[..], [Change::SetTunnel(name, Some(_))] if name == "app"));
}

#[test]
fn a_name_whose_edge_is_silent_is_kept_for_a_day_from_all_but_its_owner() {
    const DAY: u64 = 86_400;
    let (mut desk, [near, far]) = (Desk::new(), [1, 2].map(|it| Some([10, 0, 0, it].into())));
    let tell = |desk: &mut Desk, edge, name: &str, departure: Option<&str>| {
        desk.here = edge;
        desk.step(|book, turn| {
            let (id, departure) = (book.get(name).unwrap().id.clone(), departure.map(String::from));
            book.record(&Notice { name: name.into(), id, departure }, turn);
        });
    };
    let quota = Quota { total: 9, per_owner: 9 };
    let ask = |name, who: &str| Create {
        anonymous: Some(Owner::Anonymous(who.into())),
        quota,
        ..call(name, NOBODY)
    };
    let ids = ["cut", "back", "left", "lost"].map(|name| {
        let id = desk.create(ask(name, "ann")).unwrap().id;
        tell(&mut desk, near, name, None);
        tell(&mut desk, far, name, None);
        tell(&mut desk, near, name, Some("replaced"));
        id
    });
    tell(&mut desk, far, "left", Some("closed"));
    assert!(desk.keeps("cut", 9 * DAY, standing(&ids[0], State::Active, true)));
    assert!(!desk.keeps("lost", 5000, None), "an edge knows its own agents");

    desk.here = near;
    assert!(!desk.keeps("left", 5000, None));
    assert_eq!(desk.create(ask("back", "bob")), Err(Refusal::TAKEN));
    assert_ne!(desk.create(ask("back", "ann")).unwrap().id, ids[1]);
    assert!(desk.keeps("cut", 10 * DAY, None));
    assert!(!desk.keeps("cut", 10 * DAY + 1, None));
}

#[test]
fn a_tunnel_that_another_edge_creates_meanwhile_does_not_outlive_its_credential() {
    let desk = Desk::new();
    let (ann, remove) = (desk.manager("ann", &[]), CredentialRequest::Remove { id: "ann".into() });
    let turn = || Turn::new(Draft::new(&desk.store), Duration::from_secs(desk.now));
    let (mut behind, mut first) = (Book::load(None, &mut turn()).unwrap(), turn());
    credentials::handle(&remove, &mut behind, &mut first).unwrap();
    desk.create(call("shop", &ann)).unwrap();
    assert!(first.draft.commit().is_err());

    let mut second = turn();
    credentials::handle(&remove, &mut behind, &mut second).unwrap();
    second.draft.commit().unwrap();
    assert_eq!(desk.store.scan("netbore/").unwrap(), []);
}
