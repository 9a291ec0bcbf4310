//! What a process that will be confined is started with.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// For the log, the trust roots, the C library and aws-lc. Any other variable may hold a secret.
const VARIABLES: [&str; 11] = [
    "RUST_LOG",
    "RUST_BACKTRACE",
    "PENSTOCK_LOG_FORMAT",
    "NO_COLOR",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "RES_OPTIONS",
    "LOCALDOMAIN",
    "LD_LIBRARY_PATH",
    "GLIBC_TUNABLES",
    "OPENSSL_ia32cap",
];

/// The part of ours that it may have.
pub fn environment() -> impl Iterator<Item = (&'static str, OsString)> {
    VARIABLES.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)))
}

/// One of our hidden commands. The path names our program even after its file has been replaced.
pub fn own_program(subcommand: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("penstock").arg(subcommand).env_clear().envs(environment()).stdout(Stdio::null());
    command
}
