//! What we read from the host, and what we change there.

pub(crate) mod firewall;
pub(crate) mod forwarding;
pub mod netlink;
mod nftables;
pub(crate) mod ports;
mod private_file;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;

use ipnet::IpNet;
pub use private_file::write_private;

/// Whether new interfaces can have IPv6 addresses.
pub fn has_ipv6() -> bool {
    std::fs::read_to_string("/proc/sys/net/ipv6/conf/default/disable_ipv6")
        .is_ok_and(|value| value.trim() == "0")
}

/// Whether this process could make and route a tunnel interface.
pub fn may_make_interfaces() -> bool {
    use rustix::thread::{CapabilitySet, capabilities};
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::NET_ADMIN))
}

/// Every address of both families, or of IPv4 on a kernel without IPv6.
pub fn any_address(port: u16) -> SocketAddr {
    if Path::new("/proc/sys/net/ipv6").exists() {
        (Ipv6Addr::UNSPECIFIED, port).into()
    } else {
        (Ipv4Addr::UNSPECIFIED, port).into()
    }
}

/// As the C library does, this falls back on the local host.
pub fn resolvers() -> Vec<SocketAddr> {
    let text = std::fs::read("/etc/resolv.conf").unwrap_or_default();
    let resolvers = parse_resolvers(&String::from_utf8_lossy(&text));
    if resolvers.is_empty() { vec![(Ipv4Addr::LOCALHOST, 53).into()] } else { resolvers }
}

fn parse_resolvers(text: &str) -> Vec<SocketAddr> {
    let addresses = text.lines().filter_map(|line| {
        let address = line.trim().strip_prefix("nameserver")?.split_whitespace().next()?;
        // Checked first, so that nothing but an IPv6 scope is ever looked up.
        address.split('%').next()?.parse::<IpAddr>().ok()?;
        (address, 53).to_socket_addrs().ok()?.next()
    });
    addresses.collect()
}

/// The address by which clients most likely reach this host: a public one before a private one,
/// IPv4 before IPv6, and then one on an interface with a default route.
pub fn likely_address(listen: IpAddr, tunnel: &str) -> Option<IpAddr> {
    if !listen.is_unspecified() {
        return Some(listen);
    }
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    let is_uplink =
        |name: &str| routes.lines().any(|route| route.starts_with(&format!("{name}\t00000000\t")));
    let fleeting = fleeting_addresses();
    let interfaces =
        nix::ifaddrs::getifaddrs().ok()?.filter(|interface| interface.interface_name != tunnel);
    let candidates = interfaces.filter_map(|interface| {
        let address = interface.address?;
        let address = match address.as_sockaddr_in() {
            Some(address) => Some(address.ip()).filter(|ip| !ip.is_link_local())?.into(),
            None if listen.is_ipv4() => return None,
            None => IpAddr::from(
                Some(address.as_sockaddr_in6()?.ip()).filter(|ip| !ip.is_unicast_link_local())?,
            ),
        };
        let rank = (is_private(address), address.is_ipv6(), !is_uplink(&interface.interface_name));
        (!address.is_loopback() && !fleeting.contains(&address)).then_some((rank, address))
    });
    candidates.min_by_key(|(rank, _)| *rank).map(|(_, address)| address)
}

/// The addresses that our own certificate covers. Anyone who connects can read them, so private
/// ones are left out on a host that has a public one.
pub fn certifiable_addresses() -> Vec<IpAddr> {
    let fleeting = fleeting_addresses();
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let addresses = interfaces.filter_map(|interface| {
        let address = interface.address?;
        let v6 =
            address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local());
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or(v6.map(IpAddr::from))
    });
    let mut addresses: Vec<_> = addresses.filter(|address| !fleeting.contains(address)).collect();
    if addresses
        .iter()
        .any(|&address| address.is_ipv4() && !penstock_primitives::is_reserved(address))
    {
        addresses.retain(|&address| !is_private(address));
    }
    addresses
}

/// IPv6 addresses that are temporary or deprecated.
fn fleeting_addresses() -> Vec<IpAddr> {
    let table = std::fs::read_to_string("/proc/net/if_inet6").unwrap_or_default();
    let addresses = table.lines().filter_map(|line| {
        let mut fields = line.split_whitespace().map(|field| u128::from_str_radix(field, 16).ok());
        let (address, flags) = (fields.next()??, fields.nth(3)?? as u32);
        (flags & (libc::IFA_F_TEMPORARY | libc::IFA_F_DEPRECATED) != 0)
            .then(|| IpAddr::V6(address.into()))
    });
    addresses.collect()
}

pub fn nth_address(network: IpNet, host: u32) -> IpAddr {
    match network.network() {
        IpAddr::V4(base) => IpAddr::V4((base.to_bits() + host).into()),
        IpAddr::V6(base) => IpAddr::V6((base.to_bits() + u128::from(host)).into()),
    }
}

pub fn has_interface(name: &str) -> bool {
    nix::net::if_::if_nametoindex(name).is_ok()
}

pub fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            address.is_private() || matches!(address.octets(), [100, 64..128, ..])
        }
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_addresses_on_nameserver_lines_are_resolvers() {
        let text = "# nameserver 192.0.2.9\nsearch lan\nnameserver\t127.0.0.53 # stub\r\nnameserver dns.lan\nnameserver fe80::1%lo\n";
        assert_eq!(
            format!("{:?}", super::parse_resolvers(text)),
            "[127.0.0.53:53, [fe80::1%1]:53]"
        );
    }
}
