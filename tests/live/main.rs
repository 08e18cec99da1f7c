//! Tests of the built program, over real sockets and files. All traffic stays on loopback.

mod check;
mod command_line;
mod dns;
mod floor;
mod kit;
mod log;
mod partners;
mod sipp;
mod state;
mod state_file;
mod support;
mod tcp;
mod udp;
