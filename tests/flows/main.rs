//! Call flows: real bytes through the real core, on a simulated clock. Each ends by checking that
//! nothing has leaked.

mod affiliation;
mod aliases;
mod audit;
mod authorisation;
mod corpus;
mod dialogs;
mod emergency_private;
mod forwarding;
mod forwarding_settings;
mod private_calls;
mod profiles;
mod registration;
mod regroup;
mod relays;
mod reload;
mod restart;
mod schemas;
mod support;
mod tokens;
mod transactions;
