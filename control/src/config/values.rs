//! Values as people write them, shared by the config file, `import` and the command line.
//! An error says what is wrong and what would be right; the caller says where.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, Timestamp};

pub type Parsed<T> = Result<T, String>;

fn parse<T: FromStr>(text: &str, expected: &str) -> Parsed<T> {
    text.parse().map_err(|_| format!("{text:?} is not {expected}"))
}

pub fn number<T: FromStr + PartialOrd + fmt::Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Parsed<T> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!("{text:?} is not a whole number from {} to {}", range.start(), range.end())
    })
}

pub fn boolean(text: &str) -> Parsed<bool> {
    parse(&text.to_lowercase(), "true or false")
}

pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    let names = Vec::from_iter(choices.iter().map(|(name, _)| *name)).join(", ");
    found.map(|(_, value)| *value).ok_or_else(|| format!("{text:?} is not one of {names}"))
}

pub fn or_off<T>(parse: fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Option<T>> {
    move |text| (!text.eq_ignore_ascii_case("off")).then(|| parse(text)).transpose()
}

pub fn secret(text: &str) -> Parsed<String> {
    match text {
        "" => Err("this is empty; give a secret, or remove the line".to_owned()),
        text => refuse_comments(text).map(|()| text.to_owned()),
    }
}

/// Such a line could be a comment or a secret. Taken as a secret, a comment is one that can be
/// guessed.
pub fn refuse_comments(text: &str) -> Parsed<()> {
    if text.trim().contains('\n') && text.lines().any(|line| line.trim_start().starts_with('#')) {
        return Err("a line starts with #, and secrets have no comments; remove that line".into());
    }
    Ok(())
}

/// The error does not repeat the text, which may be a secret.
pub fn key<T: FromStr<Err = penstock_wireguard::InvalidKey>>(text: &str) -> Parsed<T> {
    let remedy = match text.starts_with(['"', '\'', '“', '‘']) {
        true => "remove the quotes around it",
        false => "copy it whole, or make one with `wg genkey`",
    };
    text.parse().map_err(|error| format!("{error}; {remedy}"))
}

/// Either half of an Ed25519 key.
pub fn signing_key<T: FromStr<Err = penstock_bibeam::InvalidKey>>(text: &str) -> Parsed<T> {
    text.parse().map_err(|error| format!("{error}; copy it whole"))
}

pub fn address(text: &str) -> Parsed<IpAddr> {
    parse(text, "an IP address, such as \"192.0.2.1\"")
}

/// An address with a prefix length; without one, just that address. Host bits are kept.
pub fn interface_address(text: &str) -> Parsed<IpNet> {
    let alone = text.parse::<IpAddr>().map(IpNet::from);
    alone
        .or_else(|_| parse(text, "an address range, such as \"192.0.2.0/24\" or \"2001:db8::/32\""))
}

pub fn range(text: &str) -> Parsed<IpNet> {
    interface_address(text).map(|range| range.trunc())
}

pub fn listen_address(text: &str) -> Parsed<SocketAddr> {
    let address = text.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    address.ok_or_else(|| {
        format!(
            "{text:?} is not an IP address and port, such as \"0.0.0.0:51820\" or \"[::]:51820\""
        )
    })
}

pub fn resolver(text: &str) -> Parsed<SocketAddr> {
    text.parse().or_else(|_| address(text).map(|address| (address, 53).into()))
}

pub fn ports(text: &str) -> Parsed<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => {
            Err(format!("{text:?} is not a port or a range of ports, such as 443 or \"6000-6100\""))
        }
    }
}

/// 1280 is the least that IPv6 allows; the most still fits one datagram.
pub fn mtu(text: &str) -> Parsed<u16> {
    number(text, 1280..=65_440)
}

pub fn keepalive(text: &str) -> Parsed<u16> {
    if text.eq_ignore_ascii_case("off") { Ok(0) } else { number(text, 0..=u16::MAX) }
}

/// The characters that `wg-quick` allows.
pub fn interface_name(text: &str) -> Parsed<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_=+.-".contains(c);
    let is_reserved = matches!(text, "." | ".." | "all" | "default");
    if (1..=15).contains(&text.len()) && text.chars().all(is_allowed) && !is_reserved {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is not an interface name, which has 1 to 15 letters, digits or `_=+.-`"))
}

pub fn peer_name(text: &str) -> Parsed<String> {
    label(text, "a peer name")
}

/// Regions match exactly, letter case included.
pub fn region(text: &str) -> Parsed<String> {
    label(text, "a region")
}

/// It appears in client files, logs and terminals, so it holds nothing that they would obey.
fn label(text: &str, what: &str) -> Parsed<String> {
    let is_invisible =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = text.trim();
    if (1..=64).contains(&text.chars().count()) && !text.contains(is_invisible) {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is not {what}, which has 1 to 64 printable characters"))
}

/// Sorted, with IPv4 first.
pub fn tunnel_pools(mut pools: Vec<IpNet>) -> Parsed<Vec<IpNet>> {
    pools.sort();
    let families: Vec<_> = pools.iter().map(|pool| pool.addr().is_ipv4()).collect();
    let is_sized = |pool: &IpNet| (8..=pool.max_prefix_len() - 3).contains(&pool.prefix_len());
    if !matches!(families[..], [_] | [true, false]) || !pools.iter().all(is_sized) {
        return Err(
            "tunnel pools are one range of each family at most, from a /8 down to 8 addresses"
                .into(),
        );
    }
    Ok(pools.iter().map(IpNet::trunc).collect())
}

pub fn span(text: &str, range: RangeInclusive<Duration>) -> Parsed<Duration> {
    let in_days = SpanRelativeTo::days_are_24_hours();
    let span = text.to_lowercase().parse::<Span>().and_then(|span| span.to_duration(in_days));
    let span = span.ok().and_then(|span| span.try_into().ok()).filter(|span| range.contains(span));
    let least = match range.start() {
        least if least.subsec_nanos() > 0 => format!("{least:?}"),
        least => format!("{}s", least.as_secs()),
    };
    let most = range.end().as_secs() / 86_400;
    span.ok_or_else(|| {
        format!("{text:?} is not a span from {least} to {most}d, such as \"15m\" or \"2h\"")
    })
}

/// A timeout or a lifetime.
pub fn wait(text: &str) -> Parsed<Duration> {
    span(text, Duration::from_secs(1)..=Duration::from_secs(365 * 86_400))
}

/// One that stands for its subdomains too, in lower case and without outer dots.
pub fn domain(text: &str) -> Parsed<String> {
    let domain = text.trim_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_name =
        domain.len() <= 253 && domain.split('.').all(is_label) && domain.parse::<IpAddr>().is_err();
    is_name.then_some(domain).ok_or_else(|| {
        format!("{text:?} is not a domain in ASCII such as \"example.org\", which covers its subdomains too")
    })
}

pub fn size(text: &str) -> Parsed<u64> {
    parse::<bytesize::ByteSize>(text, "a size, such as \"500MB\" or \"10GiB\"").map(|size| size.0)
}

/// In bytes per second. The unit is required, because `10M` could mean bits or bytes.
pub fn rate(text: &str) -> Parsed<u64> {
    let lower = text.to_lowercase();
    let bits = ["bit/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit));
    let bytes = match bits {
        Some(bits) if !text.ends_with("Bps") => size(bits.trim()).ok().map(|bits| bits / 8),
        _ => text.strip_suffix("B/s").and_then(|bytes| size(&format!("{bytes}B")).ok()),
    };
    bytes
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| format!("{text:?} is not a rate, such as \"50Mbit\" or \"5MB/s\""))
}

/// Since the Unix epoch. A date, or a time without a zone, is in UTC.
pub fn moment(text: &str) -> Parsed<Duration> {
    let civil =
        || text.parse::<jiff::civil::DateTime>().ok()?.to_zoned_datetime(TimeZone::UTC).ok();
    let moment = text.parse::<Timestamp>().ok().or_else(|| Some(civil()?.timestamp()));
    moment.and_then(|moment| moment.as_duration().try_into().ok()).ok_or_else(|| {
        format!("{text:?} is not a date or time, such as 2030-01-31 or 2030-01-31T18:00:00Z")
    })
}

/// A [`moment`] that has not passed, or a span from now such as `30d`.
pub fn future_moment(text: &str) -> Parsed<Duration> {
    let now = Timestamp::now();
    let after = |span: Span| now.to_zoned_datetime(TimeZone::UTC).checked_add(span).ok();
    let moment = match text.parse().ok().and_then(after) {
        Some(later) => later.timestamp().as_duration().try_into().unwrap_or_default(),
        None => moment(text).map_err(|error| format!("{error}, or a span such as 30d or 12h"))?,
    };
    let is_ahead = moment > now.as_duration().unsigned_abs();
    if is_ahead { Ok(moment) } else { Err(format!("{text:?} has already passed")) }
}

/// A host name or address, perhaps with a port.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPort {
    pub host: String,
    pub port: Option<u16>,
}

impl HostPort {
    pub fn parse(text: &str) -> Parsed<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
            _ => (text, None),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = (1..=253).contains(&host.len())
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match port.map(|port| number(port, 1..=u16::MAX)).transpose() {
            Ok(port) if is_name || host.parse::<IpAddr>().is_ok() => {
                Ok(Self { host: host.to_owned(), port })
            }
            _ => Err(format!("{text:?} is not a host and port, such as \"vpn.example.org:51820\"")),
        }
    }

    pub fn parse_with_port(text: &str) -> Parsed<Self> {
        let endpoint = Self::parse(text)?;
        if endpoint.port.is_some() {
            Ok(endpoint)
        } else {
            Err(format!("{text:?} needs a port, as in \"host:51820\""))
        }
    }

    /// Blocks while a name is looked up.
    pub fn resolve(&self, ipv4_only: bool) -> std::io::Result<SocketAddr> {
        let mut addresses = (self.host.as_str(), self.port.unwrap_or(0)).to_socket_addrs()?;
        addresses
            .find(|address| address.is_ipv4() || !ipv4_only)
            .ok_or_else(|| std::io::ErrorKind::NotFound.into())
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) if self.host.contains(':') => write!(f, "[{}]:{port}", self.host),
            Some(port) => write!(f, "{}:{port}", self.host),
            None => f.write_str(&self.host),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_that_tells_bits_from_bytes() {
        for text in ["8Mbit", "8 mbit/s", "8Mbps", "0.008Gbit", "1MB/s", "1000 kB/s"] {
            assert_eq!(rate(text), Ok(1_000_000), "{text}");
        }
        for text in ["8M", "8", "8Mb/s", "1MBps", "0Mbit", "-1Mbit", "fast"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_moment_is_in_utc_unless_it_says_otherwise() {
        for text in ["2030-01-01", "2030-01-01T00:00:00", "2030-01-01 02:00:00+02:00"] {
            assert_eq!(moment(text), Ok(Duration::from_secs(1_893_456_000)), "{text}");
        }
        assert!(moment("01/02/2030").is_err());
        assert_eq!(future_moment("2001-01-01"), Err("\"2001-01-01\" has already passed".into()));
        assert!(future_moment("30d") > future_moment("12h"));
    }

    #[test]
    fn an_endpoint_prints_as_it_was_written_and_holds_no_stray_text() {
        for text in [
            "vpn.example.org:1",
            "vpn.example.org",
            "[2001:db8::1]:1",
            "2001:db8::1",
            "192.0.2.1:1",
        ] {
            assert_eq!(HostPort::parse(text).unwrap().to_string(), text);
        }
        for text in ["a:0", "a:b", ":1", "a\nPostUp = x:1", "https://a:1"] {
            assert!(HostPort::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_peer_name_is_printable() {
        assert_eq!(peer_name(" Zoë's phone ").as_deref(), Ok("Zoë's phone"));
        for text in ["", "a\nPostUp = x", "\x1b[2J", "a\u{202e}b", &"x".repeat(65)] {
            assert!(peer_name(text).is_err(), "{text:?}");
        }
    }
}
