//! Call flows: real bytes through the real core, on a simulated clock. Each ends by checking that
//! nothing has leaked.

mod affiliation;
mod alerts;
mod aliases;
mod audit;
mod authorisation;
mod corpus;
mod dialogs;
mod emergencies;
mod emergency_private;
mod floor;
mod floor_partners;
mod floor_private;
mod floor_service;
mod forwarding;
mod forwarding_settings;
mod group_calls;
mod late_entry;
mod partner_calls;
mod partners;
mod private_calls;
mod profiles;
mod registration;
mod regroup;
mod regroup_calls;
mod regroup_model;
mod relays;
mod reload;
mod restart;
mod rosters;
mod schemas;
mod stored_versions;
mod support;
mod tokens;
mod transactions;
