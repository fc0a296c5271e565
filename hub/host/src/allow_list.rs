//! The setting `allowProviders`: which addresses sessions may connect to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt};

/// Amazon's metadata service. Unlike those of other clouds, its address is not link-local.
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
    Domain(String),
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
                Hosts::Domain(domain.to_ascii_lowercase())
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
    /// A special address is covered only by a network that consists of special addresses.
    fn covers(&self, name: &str, address: SocketAddr) -> bool {
        let ip = address.ip();
        self.port.is_none_or(|port| port == address.port())
            && match &self.hosts {
                Hosts::Network(network) => {
                    network.contains(&ip)
                        && (!is_special(ip)
                            || is_special(network.network()) && network.prefix_len() >= 10)
                }
                Hosts::Name(allowed) => allowed == name && !is_special(ip),
                Hosts::Domain(domain) => name.ends_with(domain) && !is_special(ip),
            }
    }
}

/// Whether an address is multicast, broadcast or link-local. Clouds serve credentials at link-local
/// addresses.
fn is_special(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_multicast() || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.is_multicast() || v6 == METADATA_V6,
    }
}

/// With no rules, every address but the special ones is allowed.
pub struct AllowList(pub Vec<Rule>);

impl AllowList {
    /// Refuses a target that can be refused without a look-up. Returns `true` if the target is allowed,
    /// and `false` if only a look-up can tell.
    pub fn permit_unresolved(&self, target: &Target) -> Result<bool> {
        if let Ok(ip) = target.host.parse() {
            return self.filter(target, vec![SocketAddr::new(ip, target.port)]).map(|_| true);
        }
        let could_cover = |rule: &Rule| {
            matches!(rule.hosts, Hosts::Network(_))
                || rule.covers(&target.host, ([127, 0, 0, 1], target.port).into())
        };
        if !self.0.is_empty() && !self.0.iter().any(could_cover) {
            return self.filter(target, Vec::new()).map(|_| true);
        }
        Ok(false)
    }

    /// Keeps the addresses that may be connected to, and fails if none is left.
    pub fn filter(&self, target: &Target, found: Vec<SocketAddr>) -> Result<Vec<SocketAddr>> {
        let plain = found.into_iter().map(|mut address| {
            address.set_ip(match address.ip().to_canonical() {
                // Connecting to "any" reaches this machine, so it is judged as loopback.
                IpAddr::V4(any) if any.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
                IpAddr::V6(any) if any.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
                ip => ip,
            });
            address
        });
        let is_allowed = |address: &SocketAddr| match &self.0[..] {
            [] => !is_special(address.ip()),
            rules => rules.iter().any(|rule| rule.covers(&target.host, *address)),
        };
        let allowed: Vec<_> = plain.filter(is_allowed).collect();
        if allowed.is_empty() {
            let why = if self.0.is_empty() {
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
        AllowList(allow_providers).filter(&target, vec![address]).is_ok()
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

    #[test]
    fn a_name_is_refused_without_a_look_up_only_if_no_rule_could_cover_it() {
        let judge = |rule: &str, host: &str| {
            let target =
                Target { scheme: "x".into(), host: host.into(), port: 502, path: String::new() };
            let list = AllowList(vec![rule.parse().unwrap()]);
            list.permit_unresolved(&target).map_err(|error| error.kind)
        };
        assert_eq!(judge("plc7", "plc8"), Err(ErrorKind::Denied));
        assert_eq!(judge("plc7", "plc7"), Ok(false));
        assert_eq!(judge("192.0.2.0/24", "plc8"), Ok(false));
        assert_eq!(judge("192.0.2.0/24", "192.0.2.1"), Ok(true));
    }
}
