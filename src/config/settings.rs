//! From a configuration to the settings of the core, which knows nothing of files.

use super::Config;
use super::values::Time;
use crate::directory::Affected;
use crate::directory::settings::{ImsCore, Limits, Policy, PreEstablished, Settings};
use crate::media;
use crate::service::core::Core;
use crate::sip::transaction::{self, Timing};
use crate::sip::{self, MessageLimits};
use std::time::{Instant, SystemTime};

impl Core {
    /// A core with no state. Tags and session identities follow from `seed`, so a live server must
    /// take it from the operating system. `wall_time` is the date and time at `now`.
    pub fn new(config: Config, seed: [u8; 32], now: Instant, wall_time: SystemTime) -> Self {
        Self::with_settings(config.settings(), seed, now, wall_time)
    }

    /// Goes on under another configuration, with calls up. Whoever has lost a right or a membership
    /// loses what depended on it. `[server]`, `[media]`, `[timers]` and `[limits]` must be as before.
    pub fn reconfigure(&mut self, now: Instant, config: Config) {
        self.set_settings(now, config.settings(), &Affected::Everything);
    }
}

impl Config {
    pub(crate) fn settings(&self) -> Settings {
        let Self { core, service, limits, floor, .. } = self;
        let time = |time: &Option<Time>| time.as_ref().map(|time| time.0);
        Settings {
            host: self.host.clone(),
            psi: self.psi.clone(),
            contact: self.contact.clone(),
            pre_established: PreEstablished {
                psi: self.pre_established_psi.clone(),
                is_allowed: service.pre_established_sessions,
                connects_forwarded_calls: service.connect_forwarded_calls,
                connect: (floor.t55.get_ref().0, floor.c55.0),
                disconnect: (floor.t56.get_ref().0, floor.c56.0),
            },
            sip: self.sip_settings(),
            core: ImsCore {
                trusted: core.trusted.iter().map(|network| network.0).collect(),
                certificate_names: core.certificate_names.iter().map(|name| name.get_ref().0.clone()).collect(),
                entry: core.entry.as_ref().map(|uri| uri.0.clone()),
                reg_event: core.reg_event,
            },
            keys: self.keys.clone(),
            registrar: self.registrar.clone(),
            documents: self.documents.as_ref().map(|documents| documents.settings(&self.host)),
            media: media::Settings {
                address: self.media.address,
                advertise: self.media.advertise,
                ports: self.media.ports.0.clone(),
                speech_codecs: service.speech_codecs.clone(),
                max_floor_priority: service.max_floor_priority.0 as u8,
                queueing: floor.queue_depth.0 > 0,
            },
            floor: floor.settings(None),
            multicast: self.multicast.settings(self.media.multicast_hops.0 as u8),
            recording: self.recording.settings(),
            service: Policy {
                max_forwardings: service.max_forwardings.0,
                assume_answer_mode: service.assume_answer_mode,
                max_clients: service.max_clients.0,
                ring_timeout: service.ring_timeout.get_ref().0,
                group_hang_time: floor.group_hang_time.0,
                private_hang_time: floor.private_hang_time.0,
                max_duration_with_floor_control: time(&service.max_duration_with_floor_control),
                max_duration_without_floor_control: time(&service.max_duration_without_floor_control),
                group_emergency_time_limit: time(&service.group_emergency_time_limit),
                late_entry_retry: service.late_entry_retry.0,
                partner_timeout: service.partner_timeout.get_ref().0,
                emergency_priority: service.emergency_priority.0.clone(),
                imminent_peril_priority: service.imminent_peril_priority.0.clone(),
                normal_priority: service.normal_priority.0.clone(),
            },
            limits: Limits {
                xml_depth: limits.xml_depth.0,
                registrations: limits.registrations.0,
                call_legs: limits.call_legs.0,
                calls_per_user: limits.calls_per_user.0,
                subscriptions: limits.subscriptions.0,
                subscriptions_per_client: limits.subscriptions_per_client.0,
                regroups: limits.regroups.0,
                regroups_per_user: limits.regroups_per_user.0,
            },
            directory: self.directory.clone(),
        }
    }

    fn sip_settings(&self) -> sip::Settings {
        let Self { limits, timers, .. } = self;
        let message = |bytes: usize| MessageLimits { bytes, fields: limits.header_fields.0 };
        sip::Settings {
            transactions: transaction::Settings {
                host: self.host.clone(),
                listen: self.listen.clone(),
                clients: self.clients.clone(),
                advertise: self.advertise.clone(),
                udp_max: self.udp_max,
                timing: Timing { t1: timers.t1.0, t2: timers.t2.0, t4: timers.t4.0 },
                udp_message: message(limits.udp_message_bytes.0),
                tcp_message: message(limits.tcp_message_bytes.0),
                max_transactions: limits.transactions.0,
                max_per_sender: limits.transactions_per_user.0,
            },
            body: self.body_limits(),
            session_expires: timers.session_expires.get_ref().0.as_secs() as u32,
        }
    }
}
