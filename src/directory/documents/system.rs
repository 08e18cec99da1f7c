//! The documents that are the same for every user (TS 24.484 §7.2, §8.2, §8.4; RFC 4825 §12).
//!
//! Each protection is said to be off. That is how a client learns not to send the protected XML that we refuse.

use crate::body::Writer;
use crate::body::identity::domain;
use crate::body::xcap::{self, Usage};
use crate::directory::provider::Provider;
use crate::directory::settings::{DocumentService, Settings};

/// How many calls, or talkers, a handset may have at once. The limits that we enforce are those of the profile.
const SIMULTANEOUS: usize = 16;

pub(super) fn capabilities() -> String {
    Writer::document("xcap-caps", &[("xmlns", Usage::CAPABILITIES.namespace)], |xml| {
        xml.element("auids", &[], |xml| {
            for usage in Usage::ALL {
                xml.text("auid", usage.auid);
            }
        });
        xml.empty("extensions", &[]);
        xml.element("namespaces", &[], |xml| {
            let others = [xcap::COMMON_POLICY, xcap::GROUP_INFO, xcap::OMA_EXTENSIONS, xcap::OWN_EXTENSIONS];
            for namespace in Usage::ALL.map(|usage| usage.namespace).into_iter().chain(others) {
                xml.text("namespace", namespace);
            }
        });
    })
}

pub(super) fn initial_configuration(settings: &Settings, service: &DocumentService, default_user: &str) -> String {
    let psi = settings.psi[0].as_str();
    let attributes = [
        ("xmlns", Usage::INITIAL_CONFIGURATION.namespace),
        ("xmlns:x", xcap::OWN_EXTENSIONS),
        ("domain", home(settings)),
    ];
    Writer::document("mcptt-UE-initial-configuration", &attributes, |xml| {
        xml.empty("Default-user-profile", &[("User-ID", default_user), ("user-profile-index", "0")]);
        xml.element("on-network", &[], |xml| {
            // In seconds (TS 24.380 §11.1.1).
            xml.element("Timers", &[], |xml| {
                for (timer, seconds) in [("T100", 1), ("T101", 1), ("T103", 4), ("T104", 1), ("T132", 2)] {
                    xml.value(timer, seconds);
                }
            });
            xml.element("HPLMN", &[("PLMN", &service.plmn)], |xml| {
                xml.element("service", &[], |xml| {
                    for name in ["MCPTT-to-con-ref", "MC-common-core-to-con-ref", "MC-ID-to-con-ref"] {
                        xml.text(name, &service.access_point);
                    }
                });
            });
            xml.element("App-Server-Info", &[], |xml| servers(xml, settings, service));
            xml.text("GMS-URI", psi);
            xml.text("group-creation-XUI", psi);
            xml.text("GMS-XCAP-root-URI", &service.root);
            xml.text("CMS-XCAP-root-URI", &service.root);
            xml.value("integrity-protection-enabled", false);
            xml.value("confidentiality-protection-enabled", false);
            xml.element("anyExt", &[], |xml| {
                xml.element("MCPTT-Service-Details", &[], |xml| {
                    xml.value("IPv6-Required", false);
                    xml.text("Server-URI", psi);
                });
                listeners(xml, settings);
            });
        });
    })
}

/// The schema demands each of these, so one that we lack is empty.
fn servers(xml: &mut Writer, settings: &Settings, service: &DocumentService) {
    let provider = settings.keys.provider();
    let [authorisation, token] = provider.as_deref().map_or([None; 2], Provider::endpoints);
    xml.text("idms-auth-endpoint", service.authorization_endpoint.as_deref().or(authorisation).unwrap_or_default());
    xml.text("idms-token-endpoint", service.token_endpoint.as_deref().or(token).unwrap_or_default());
    xml.text("http-proxy", "");
    // The MCOP client sends its subscriptions to these.
    xml.text("gms", settings.psi[0].as_str());
    xml.text("cms", settings.psi[0].as_str());
    xml.text("kms", "");
    xml.element("tls-tunnel-auth-method", &[], |xml| xml.value("mutual-authentication", false));
}

/// Where a client with no IMS core can register. The standard leaves that to the mobile network.
fn listeners(xml: &mut Writer, settings: &Settings) {
    let sip = &settings.sip.transactions;
    for listener in &sip.clients {
        let (transport, port) = (listener.transport, listener.address.port());
        match sip.advertise.as_ref().map(|(host, _)| host).or(listener
            .address
            .ip()
            .is_unspecified()
            .then_some(&sip.host))
        {
            Some(host) => xml.value("x:sip-server", format_args!("{transport}:{host}:{port}")),
            None => xml.value("x:sip-server", listener),
        }
    }
}

pub(super) fn ue_configuration(settings: &Settings) -> String {
    let attributes = [("xmlns", Usage::UE_CONFIGURATION.namespace), ("domain", home(settings))];
    Writer::document("mcptt-UE-configuration", &attributes, |xml| {
        xml.element("common", &[], |xml| {
            xml.element("private-call", &[], |xml| xml.value("Max-Simul-Call-N10", SIMULTANEOUS));
            xml.element("MCPTT-Group-Call", &[], |xml| {
                xml.value("Max-Simul-Call-N4", SIMULTANEOUS);
                xml.value("Max-Simul-Trans-N5", SIMULTANEOUS);
                // The schema demands one group, and we rank none.
                xml.element("Prioritized-MCPTT-Group", &[], |xml| {
                    xml.element("MCPTT-Group-Priority", &[], |xml| {
                        xml.text("MCPTT-Group-ID", "sip:none@anonymous.invalid");
                        xml.value("group-priority-hierarchy", 0);
                    });
                });
            });
        });
        xml.element("on-network", &[], |xml| {
            xml.value("IPv6Preferred", false);
            xml.value("Relay-Service", false);
        });
    })
}

/// The functional aliases name their users, so only another server gets them.
pub(super) fn service_configuration(settings: &Settings, with_aliases: bool) -> String {
    Writer::document("service-configuration-info", &[("xmlns", Usage::SERVICE.namespace)], |xml| {
        xml.element("service-configuration-params", &[("domain", home(settings))], |xml| {
            xml.empty("common", &[]);
            xml.element("on-network", &[], |xml| {
                on_network(xml, settings);
                xml.element("anyExt", &[], |xml| {
                    if settings.service.max_forwardings > 0 {
                        xml.value("max-immediate-forwardings", settings.service.max_forwardings);
                    }
                    xml.value("max-simultaneous-authorizations", settings.service.max_clients);
                    if with_aliases && !settings.directory.aliases.is_empty() {
                        xml.element("functional-alias-list", &[], |xml| aliases(xml, settings));
                    }
                });
            });
        });
    })
}

fn on_network(xml: &mut Writer, settings: &Settings) {
    let (service, floor) = (&settings.service, &settings.floor);
    xml.element("emergency-call", &[], |xml| xml.duration("group-time-limit", service.group_emergency_time_limit));
    xml.element("private-call", &[], |xml| {
        xml.duration("hang-time", service.private_hang_time);
        xml.duration("max-duration-with-floor-control", service.max_duration_with_floor_control);
        xml.duration("max-duration-without-floor-control", service.max_duration_without_floor_control);
    });
    xml.value("num-levels-priority-hierarchy", settings.media.max_floor_priority.max(4));
    xml.element("transmit-time", &[], |xml| xml.duration("time-limit", floor.t2));
    xml.element("floor-control-queue", &[], |xml| xml.value("depth", floor.queue_depth));
    xml.element("fc-timers-counters", &[], |xml| {
        for (timer, time) in [
            ("T1-end-of-rtp-media", floor.t1),
            ("T3-stop-talking-grace", floor.t3),
            ("T7-floor-idle", floor.t7),
            ("T8-floor-revoke", floor.t8),
            ("T11-end-of-RTP-dual", floor.t11),
            ("T12-stop-talking-dual", floor.t12),
            ("T15-conversation", floor.t15),
            ("T16-map-group-to-bearer", floor.t16),
            ("T17-unmap-group-to-bearer", floor.t17),
            ("T20-floor-granted", floor.t20),
            ("T55-connect", settings.pre_established.connect.0),
            ("T56-disconnect", settings.pre_established.disconnect.0),
        ] {
            xml.duration(timer, time);
        }
        for (counter, count) in [
            ("C7-floor-idle", floor.c7),
            ("C17-unmap-group-to-bearer", floor.c17),
            ("C20-floor-granted", floor.c20),
            ("C55-connect", settings.pre_established.connect.1),
            ("C56-disconnect", settings.pre_established.disconnect.1),
        ] {
            xml.value(counter, count);
        }
    });
    xml.element("signalling-protection", &[], |xml| {
        xml.value("confidentiality-protection", false);
        xml.value("integrity-protection", false);
    });
    xml.element("protection-between-mcptt-servers", &[], |xml| {
        xml.value("allow-signalling-protection", false);
        xml.value("allow-floor-control-protection", false);
    });
    for (name, value) in [
        ("emergency-resource-priority", &service.emergency_priority),
        ("imminent-peril-resource-priority", &service.imminent_peril_priority),
        ("normal-resource-priority", &service.normal_priority),
    ] {
        let (namespace, level) = value.split_once('.').unwrap_or_default();
        xml.element(name, &[], |xml| {
            xml.text("resource-priority-namespace", namespace);
            xml.text("resource-priority-priority", level);
        });
    }
}

fn aliases(xml: &mut Writer, settings: &Settings) {
    let mut aliases: Vec<_> = settings.directory.aliases.iter().collect();
    aliases.sort_unstable_by_key(|(id, _)| *id);
    for (id, alias) in aliases {
        let mut users: Vec<_> = alias.users.iter().collect();
        users.sort_unstable();
        xml.element("functional-alias-entry", &[], |xml| {
            xml.text("functional-alias", id.as_str());
            // The schema demands a limit. One of all its users is as good as none.
            xml.value("max-simultaneous-activations", alias.max_activations.min(users.len().max(1)));
            xml.value("allow-takeover", alias.take_over);
            xml.element("mcptt-user-list", &[], |xml| {
                for user in users {
                    xml.element("entry", &[], |xml| xml.text("uri-entry", user.as_str()));
                }
            });
        });
    }
}

fn home(settings: &Settings) -> &str {
    Some(domain(settings.psi[0].as_str())).filter(|home| !home.is_empty()).unwrap_or(&settings.host)
}
