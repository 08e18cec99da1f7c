//! Tests of the built program, over real sockets and files. All traffic stays on loopback.

mod api;
mod check;
mod client;
mod command_line;
mod directory;
mod dns;
mod export;
mod floor;
mod kamailio;
mod kit;
mod lifecycle;
mod limits;
mod log;
mod overload;
mod partners;
mod postgres;
mod sipp;
mod standby;
mod state;
mod state_file;
mod support;
mod tap;
mod tcp;
mod udp;
