//! What takes too long for every change: the soak, and the limits. `tests/soak` runs it.

mod limits;
mod soak;
#[allow(dead_code, unused_imports)]
#[path = "../e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::time::Duration;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let has_passed = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] => soak::run(Duration::from_secs(20 * 60)),
        ["limits"] => limits::run(""),
        ["limits", word] => limits::run(word),
        [minutes] if let Ok(minutes @ 1..) = minutes.parse::<u32>() => {
            soak::run(Duration::from_secs(60) * minutes)
        }
        _ => {
            eprintln!("usage: tests/soak [MINUTES], or tests/soak limits [WORD]");
            return ExitCode::from(2);
        }
    };
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
