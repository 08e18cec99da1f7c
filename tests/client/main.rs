//! The library's client against the server's core, on a simulated clock, and once on real sockets.

mod calls;
mod location;
mod multicast;
mod net;
mod pre_established;
mod procedures;
mod registration;
mod sockets;
mod steering;
