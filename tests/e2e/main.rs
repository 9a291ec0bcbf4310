//! The built program among real peers, in network namespaces. `tests/run` installs what these
//! need and runs them as root.

mod acme;
mod aero;
mod bench;
mod bibeam;
mod commands;
mod crashes;
mod deploy;
mod disk;
mod egress;
mod exit;
mod fleet;
mod half_tunnel;
mod interop;
mod limits;
mod load;
mod netbore;
mod pilot;
mod plain;
mod rootless;
mod sandbox;
mod seeing;
mod stored;
mod support;
mod tune;
mod upgrade;
