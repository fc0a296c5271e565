//! What each part of the hub takes from the settings.

use std::sync::Arc;

use anyhow::Context;
use spokewise_core::Result;
use spokewise_host::Network;
use spokewise_http_server::Rules;
use spokewise_net::Credentials;
use spokewise_sessions::Limits;

use crate::Settings;

impl Settings {
    pub fn network(&self) -> Network {
        let rules = self.allow_providers.clone();
        Network::new(rules, self.may_leave_loopback(), self.public_host.clone())
    }

    pub fn may_leave_loopback(&self) -> bool {
        self.token.is_some() || self.tls_client_ca.is_some() || self.insecure
    }

    /// Returns the rules for every HTTP listener.
    pub fn http_rules(
        &self,
        network: &Network,
        credentials: Option<&Credentials>,
    ) -> Result<Arc<Rules>> {
        Ok(Arc::new(Rules {
            largest_body: self.max_body,
            hosts: self.hosts.iter().chain([&network.public_host]).cloned().collect(),
            tls: credentials.map(Credentials::server_config).transpose()?,
            needs_certificate: self.tls_client_ca.is_some(),
        }))
    }

    /// Returns `None` for a hub that is not in a cluster. It makes no connection.
    pub fn cluster_options(&self) -> anyhow::Result<Option<spokewise_cluster::Options>> {
        if self.nats.is_empty() {
            return Ok(None);
        }
        let servers = spokewise_cluster::parse_servers(&self.nats)?;
        let password = self.nats_password.as_ref().map(|stated| self.secrets.token(stated, true));
        let password = password.transpose()?;
        let tls = match servers.iter().any(|server| server.tls_required()) {
            true => Some(self.credentials()?.unwrap_or_default().client_config()?),
            false => None,
        };
        if self.nats_user.is_some() {
            password.as_ref().context("natsUser needs natsPassword")?;
        }
        let (user, replicas) = (self.nats_user.clone(), self.nats_replicas);
        Ok(Some(spokewise_cluster::Options { servers, user, password, tls, replicas }))
    }

    pub fn session_options(&self) -> spokewise_sessions::Options {
        spokewise_sessions::Options {
            limits: Limits {
                request_timeout: self.request_timeout.0,
                max_rate: self.max_rate,
                max_pending: self.max_pending,
                max_session_watchers: self.max_session_watchers,
                max_watchers: self.max_watchers,
                max_sessions: self.max_sessions,
            },
            audits_writes: self.audit_writes,
            needs_certificate: self.tls_client_ca.is_some(),
            secrets: self.secrets.clone(),
            configured: self.has_file.then(|| self.sessions.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use spokewise_core::{Host, Secret};

    use super::*;

    #[test]
    fn listening_beyond_loopback_needs_a_token_or_the_opt_out() {
        let permits = |settings: Settings, address: &str| {
            settings.network().permit_listener(address.parse().unwrap()).is_ok()
        };
        assert!(
            permits(Settings::default(), "[::1]:0") && !permits(Settings::default(), "0.0.0.0:0")
        );
        assert!(permits(Settings { insecure: true, ..Settings::default() }, "0.0.0.0:0"));
        assert!(permits(
            Settings { token: Some(Secret::new("t")), ..Settings::default() },
            "[::]:0"
        ));
    }
}
