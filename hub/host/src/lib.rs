//! The hub as spokes see it: where it may connect and listen, what it calls itself, and what it keeps.

pub mod callbacks;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use callbacks::Callbacks;
use ipnet::IpNet;
use spokewise_core::{
    Callback, Error, ErrorKind, Host, Provider, Result, Scope, Secret, Storage, Target,
    async_trait, excerpt,
};

use spokewise_cluster::{Cluster, ForwardedStorage};
use spokewise_sessions::Sessions;
use spokewise_store::Store;

const LOOK_UP_WITHIN: Duration = Duration::from_secs(3);
/// Amazon's metadata service, which unlike the others is not link-local.
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// One entry of the allow-list: a network, an address, a name or `*.domain`, with an optional port.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    hosts: Hosts,
    port: Option<u16>,
}

#[derive(Debug, Clone, PartialEq)]
enum Hosts {
    Network(IpNet),
    Name(String),
    Beneath(String),
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let network =
            |text: &str| text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
        let (host, port) = match text.rsplit_once(':').filter(|_| network(text).is_none()) {
            Some((host, port)) if let Ok(port) = port.parse() => {
                (host.trim_matches(['[', ']']), Some(port))
            }
            _ => (text, None),
        };
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let hosts = match (network(host), host.strip_prefix('*')) {
            (Some(network), _) => Hosts::Network(network),
            (None, Some(domain)) if domain.starts_with('.') && is_name(domain) => {
                Hosts::Beneath(domain.to_ascii_lowercase())
            }
            (None, None) if is_name(host) => Hosts::Name(host.to_ascii_lowercase()),
            _ => {
                let forms = "10.1.0.0/16, 10.1.2.3:4840, plc7 or *.plant.example";
                return Err(Error::invalid(format!(
                    "{} is not a rule such as {forms}",
                    excerpt(text)
                )));
            }
        };
        Ok(Self { hosts, port })
    }
}

impl Rule {
    /// A special address is covered only by a rule that names nothing else.
    fn covers(&self, name: &str, address: SocketAddr) -> bool {
        let ip = address.ip();
        self.port.is_none_or(|port| port == address.port())
            && match &self.hosts {
                Hosts::Network(network) => {
                    network.contains(&ip)
                        && (!is_special(ip)
                            || is_special(network.network()) && network.prefix_len() >= 10)
                }
                Hosts::Name(own) => own == name && !is_special(ip),
                Hosts::Beneath(domain) => name.ends_with(domain) && !is_special(ip),
            }
    }
}

/// Link-local addresses, where cloud machines keep their credentials, and those of no one host.
fn is_special(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_multicast() || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.is_multicast() || v6 == METADATA_V6,
    }
}

pub struct Network {
    rules: Vec<Rule>,
    may_leave_loopback: bool,
    pub public_host: String,
    pub callbacks: Arc<Callbacks>,
    pub store: Option<Store>,
    pub cluster: Option<Arc<Cluster>>,
    pub sessions: OnceLock<Weak<Sessions>>,
}

impl Network {
    /// Without a `public_host`, the hub goes by the machine's name.
    pub fn new(rules: Vec<Rule>, may_leave_loopback: bool, public_host: Option<String>) -> Self {
        let own_name = || gethostname::gethostname().to_string_lossy().into_owned();
        Self {
            rules,
            may_leave_loopback,
            callbacks: Arc::default(),
            store: None,
            cluster: None,
            sessions: OnceLock::new(),
            public_host: public_host.unwrap_or_else(own_name),
        }
    }

    /// Refuses what can be refused with no look-up, and says whether that settles the matter.
    pub fn permit_unresolved(&self, target: &Target) -> Result<bool> {
        if let Ok(ip) = target.host.parse() {
            return self.sift(target, vec![SocketAddr::new(ip, target.port)]).map(|_| true);
        }
        let could_cover = |rule: &Rule| {
            matches!(rule.hosts, Hosts::Network(_))
                || rule.covers(&target.host, ([127, 0, 0, 1], target.port).into())
        };
        if !self.rules.is_empty() && !self.rules.iter().any(could_cover) {
            return self.sift(target, Vec::new()).map(|_| true);
        }
        Ok(false)
    }

    /// Those of a target's addresses that may be connected to.
    fn sift(&self, target: &Target, found: Vec<SocketAddr>) -> Result<Vec<SocketAddr>> {
        let plain = found.into_iter().map(|mut address| {
            address.set_ip(match address.ip().to_canonical() {
                // Connecting to "any" reaches this machine, so it is judged as loopback.
                IpAddr::V4(any) if any.is_unspecified() => std::net::Ipv4Addr::LOCALHOST.into(),
                IpAddr::V6(any) if any.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
                ip => ip,
            });
            address
        });
        let is_allowed = |address: &SocketAddr| match &self.rules[..] {
            [] => !is_special(address.ip()),
            rules => rules.iter().any(|rule| rule.covers(&target.host, *address)),
        };
        let allowed: Vec<_> = plain.filter(is_allowed).collect();
        if allowed.is_empty() {
            let why = if self.rules.is_empty() {
                "link-local or multicast, and so outside"
            } else {
                "outside"
            };
            return Err(ErrorKind::Denied
                .because(format!("{} is {why} the hub's allowProviders", target.authority())));
        }
        Ok(allowed)
    }
}

#[async_trait]
impl Host for Network {
    fn callback(
        &self,
        receiver: Weak<dyn Callback>,
        key: Option<&Secret>,
    ) -> Result<(String, String)> {
        self.callbacks.add(receiver, key)
    }

    fn storage(&self, scope: Scope<'_>) -> Result<Arc<dyn Storage>> {
        let store = self
            .store
            .as_ref()
            .ok_or_else(|| ErrorKind::Unsupported.because("only a running hub stores anything"))?;
        let local = store.scoped(scope);
        Ok(match (self.cluster.clone(), scope) {
            (Some(cluster), Scope::Session(id)) => {
                Arc::new(ForwardedStorage { local, cluster, scope: id.to_owned() })
            }
            _ => local,
        })
    }

    fn session(&self, id: &str) -> Result<Arc<dyn Provider>> {
        let sessions = self.sessions.get().and_then(Weak::upgrade);
        sessions
            .ok_or_else(|| ErrorKind::Unavailable.because("the hub is starting"))?
            .get(id)?
            .provider()
    }

    async fn resolve(&self, target: &Target) -> Result<Vec<SocketAddr>> {
        let lookup = tokio::net::lookup_host((target.host.as_str(), target.port));
        let reason = match tokio::time::timeout(LOOK_UP_WITHIN, lookup).await {
            Ok(Ok(found)) => return self.sift(target, found.collect()),
            Ok(Err(fault)) => fault.to_string(),
            Err(_) => "the name service does not answer".to_owned(),
        };
        // A name that no rule could cover is refused now, not retried for ever.
        self.permit_unresolved(target)?;
        Err(ErrorKind::Unavailable
            .because(format!("cannot resolve {}: {reason}", excerpt(&target.host))))
    }

    fn permit_listener(&self, address: SocketAddr) -> Result<()> {
        if self.may_leave_loopback || address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(ErrorKind::Denied.because(format!(
            "{address} is beyond loopback, which needs a management token (SPOKEWISE_TOKEN), client certificates (tlsClientCa) or the \
             explicit opt-out SPOKEWISE_INSECURE=true"
        )))
    }

    fn advertise(&self, address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            format!("{}:{}", self.public_host, address.port())
        } else {
            address.to_string()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges an address as if `name` had resolved to it. Nothing is looked up or connected to.
    fn allows(rules: &[&str], name: &str, address: &str) -> bool {
        let allow_providers = rules.iter().map(|rule| rule.parse().unwrap()).collect();
        let address: SocketAddr = address.parse().unwrap();
        let target = Target {
            scheme: "x".into(),
            host: name.into(),
            port: address.port(),
            path: String::new(),
        };
        Network::new(allow_providers, false, None).sift(&target, vec![address]).is_ok()
    }

    #[test]
    fn link_local_addresses_need_a_rule_of_their_own() {
        for special in [
            "169.254.169.254:80",
            "[::ffff:169.254.0.1]:80",
            "[fe80::1]:80",
            "[fd00:ec2::254]:80",
            "224.0.0.1:80",
        ] {
            for rules in [&[][..], &["0.0.0.0/0", "::/0", "fd00::/8"], &["plc"], &["*.example"]] {
                assert!(
                    !allows(rules, "plc", special) && !allows(rules, "a.example", special),
                    "{special} {rules:?}"
                );
            }
        }
        assert!(allows(&[], "plc", "192.0.2.1:4840"));
        assert!(allows(&["169.254.7.0/24"], "plc", "169.254.7.9:4840"));
        assert!(!allows(&["169.254.7.0/24"], "plc", "169.254.169.254:80"));
    }

    #[test]
    fn rules_bound_networks_names_and_ports() {
        let rules = ["192.0.2.0/24", "plc7:4840", "*.plant.example", "[2001:db8::1]:502"];
        assert!(allows(&rules, "any", "192.0.2.9:1") && !allows(&rules, "any", "198.51.100.1:1"));
        assert!(
            allows(&rules, "plc7", "198.51.100.1:4840")
                && !allows(&rules, "plc7", "198.51.100.1:22")
        );
        assert!(
            allows(&rules, "a.plant.example", "198.51.100.1:1")
                && !allows(&rules, "aplant.example", "198.51.100.1:1")
        );
        assert!(
            allows(&rules, "x", "[2001:db8::1]:502") && !allows(&rules, "x", "[2001:db8::1]:503")
        );
        assert!(!allows(&rules, "0.0.0.0", "0.0.0.0:22"));
        assert!("opc.tcp://plc".parse::<Rule>().is_err());
    }
}
