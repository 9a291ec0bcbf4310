//! Each module has the `run` and the `seeds` of one [`Target`].

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Target;

macro_rules! targets {
    ($($name:ident),*) => {
        pub static TARGETS: &[Target] =
            &[$(Target { name: stringify!($name), run: $name::run, seeds: $name::seeds }),*];
    };
}

mod aero;
mod bibeam;
mod config;
mod control;
mod dns;
mod half_tunnel;
mod nat;
mod netbore;
mod pilot_node;
mod pilot_registry;
mod tls;
mod web;
mod wireguard;

targets!(
    aero,
    bibeam,
    config,
    control,
    dns,
    half_tunnel,
    nat,
    netbore,
    pilot_node,
    pilot_registry,
    tls,
    web,
    wireguard
);

/// Whether `json` is a `T`, which must then be read back as it is written.
fn is_json<T: Serialize + DeserializeOwned>(json: &[u8]) -> bool {
    let Ok(value) = serde_json::from_slice::<T>(json) else { return false };
    let written = serde_json::to_string(&value).expect("what was read can be written");
    let again: T = serde_json::from_str(&written).expect("what was written can be read");
    assert_eq!(serde_json::to_string(&again).unwrap(), written);
    true
}
