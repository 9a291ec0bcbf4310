//! The wire format, and edges on a simulated network. `PENSTOCK_SEED` replays the run that a
//! failure names, and `PENSTOCK_SEEDS` sets how many runs each test makes.

mod crowds;
mod fleet;
mod simulator;
mod tokens;
mod tunnels;
mod viewers;
mod wire;
