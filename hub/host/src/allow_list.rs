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
        let refuse = |fault: &str| {
            // What stands before an `@` may be a password.
            let shown = text.rsplit_once('@').map_or(text, |(_, rest)| rest);
            Error::invalid(format!("{} {fault}", excerpt(shown)))
        };
        let (host, port) = match text.rsplit_once(':').filter(|_| network(text).is_none()) {
            Some((host, port))
                if let Ok(port @ 1..) = port.parse::<u16>()
                    && !host.ends_with(':') =>
            {
                (host.trim_matches(['[', ']']), Some(port))
            }
            _ => (text, None),
        };
        let hosts = match (network(host), host.strip_prefix("*.")) {
            // With a digit missing, `10.1.2.0/2` would allow a quarter of all addresses.
            (Some(network), _) if network != network.trunc() && network.prefix_len() < 8 => {
                return Err(refuse("is not the start of so large a network; is a digit missing?"));
            }
            (Some(network), _) => Hosts::Network(network),
            (None, Some(domain)) if is_name(domain) => {
                Hosts::Domain(format!(".{}", domain.to_ascii_lowercase()))
            }
            (None, None) if is_name(host) => Hosts::Name(host.to_ascii_lowercase()),
            _ => {
                return Err(refuse(
                    "is not a rule such as 10.1.0.0/16, 10.1.2.3:4840, plc7 or *.plant.example",
                ));
            }
        };
        Ok(Self { hosts, port })
    }
}

/// The standard library reads the address, since `ipnet` takes leading zeros, which may be octal.
fn network(text: &str) -> Option<IpNet> {
    match text.split_once('/') {
        Some((address, length)) => IpNet::new(address.parse().ok()?, length.parse().ok()?).ok(),
        None => text.parse::<IpAddr>().ok().map(IpNet::from),
    }
}

/// Whether this is a host's name, and not a mistyped address or a range of addresses.
fn is_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let labels: Vec<_> = name.strip_suffix('.').unwrap_or(&name).split('.').collect();
    let is_label = |label: &&str| {
        !label.is_empty()
            && label.trim_matches('-') == *label
            && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let is_number = |label: &str| match label.strip_prefix("0x") {
        Some(digits) => digits.chars().all(|c| c.is_ascii_hexdigit()),
        None => label.chars().all(|c| c.is_ascii_digit() || "-_".contains(c)),
    };
    let is_address = match labels[..] {
        [.., last] if is_number(last) => true,
        [a, b, c, _] if [a, b, c].into_iter().all(is_number) => true,
        [first, .., last] => is_number(first) && last.chars().all(|c| c == 'x'),
        _ => false,
    };
    labels.iter().all(is_label) && !is_address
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
    fn a_mistyped_address_does_not_pass_as_a_name() {
        let slips = "192.0.2.256 192.0.2 192.0.2.1.5 192.000.002.001 192.0.2.010/32 192.0.2.1. \
            192.0.2.1-192.0.2.9 192.0.2.1-9 192.0.2.x 192.0.x.x 192.0.2.1O l92.0.2.1 192.0.2.* \
            *.0.2.1 192.0.2.0/33 192.0.2.0/2 192.0.2.256:502 3221225985 0xc0000201 \
            plc7.4840 plc7:0 plc7:65536 plc..example .example -plc * *. *plc 2001:db8:::1";
        for slip in slips.split_whitespace() {
            let refusal = slip.parse::<Rule>().expect_err(slip);
            assert!(refusal.detail.contains(slip), "{refusal}");
        }
        for sound in
            "7plc plc_7 1.2.plant.example 192.0.2.1.example plc. 192.0.2.7/24 ::1 ::/0".split(' ')
        {
            sound.parse::<Rule>().expect(sound);
        }
        assert!(!"ann:hunter2@plc".parse::<Rule>().unwrap_err().detail.contains("hunter2"));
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
