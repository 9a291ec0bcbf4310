//! What a panic does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook, take_hook};

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Without one shard the others would strand its peers. Control starts a whole new process.
pub fn abort_on_panic() {
    let report = take_hook();
    set_hook(Box::new(move |panic| match panic.location() {
        // The message may quote what a client sent.
        Some(place) if IS_CONTAINED.get() => {
            tracing::error!(%place, "a library failed on a client's input")
        }
        _ => {
            penstock_sandbox::log_refusals();
            report(panic);
            std::process::abort();
        }
    }));
}

/// For a library's work on one client's state, which is to be dropped if this gives `None`.
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outer = IS_CONTAINED.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(outer);
    result.ok()
}
