//! Which settings differ from those that a running hub started with.

use crate::Settings;

impl Settings {
    /// Returns the keys that differ, of the settings that a hub takes only at its start.
    pub fn needing_restart(&self, new: &Self) -> Vec<&'static str> {
        // The pattern has no `..`, so that a new setting must be put on one side or the other.
        macro_rules! differing {
            ($($field:ident: $key:literal),*; live: $($live:ident),*) => {{
                let Self { $($field,)* $($live: _,)* } = self;
                [$((*$field != new.$field).then_some($key)),*].into_iter().flatten().collect()
            }};
        }
        differing! {
            listen: "listen", coap_listen: "coapListen", data_dir: "dataDir",
            tls_certificate: "tlsCertificate", tls_key: "tlsKey", tls_password: "tlsPassword",
            tls_client_ca: "tlsClientCa", coaps_listen: "coapsListen", coaps_keys: "coapsKeys",
            audit_writes: "auditWrites", insecure: "insecure", public_host: "publicHost",
            hosts: "hosts", strict_trust: "strictTrust", request_timeout: "requestTimeout",
            max_body: "maxBody", max_sessions: "maxSessions", max_watchers: "maxWatchers",
            max_session_watchers: "maxSessionWatchers", max_rate: "maxRate",
            max_pending: "maxPending", max_transfers: "maxTransfers", nats: "nats",
            nats_user: "natsUser", nats_password: "natsPassword", nats_replicas: "natsReplicas",
            log_format: "logFormat", arrowhead: "arrowhead";
            live: token, token_file, secrets, allow_providers, max_depth, log_level, sessions,
                has_file
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{LogLevel, Settings};

    #[test]
    fn only_what_cannot_change_in_a_running_hub_is_named() {
        let (max_body, log_level) = (1, LogLevel::Debug);
        let new = Settings { max_body, strict_trust: true, log_level, ..Settings::default() };
        assert_eq!(Settings::default().needing_restart(&new), ["strictTrust", "maxBody"]);
    }
}
