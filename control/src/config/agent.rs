//! The `[netbore.agent]` table, and the values that `penstock expose` takes.

use std::fmt;

use anyhow::Result;
use zeroize::Zeroizing;

use super::table::Table;
use super::values::{self, HostPort, Parsed};
use crate::tls::Certificate;
use crate::web::Url;

/// What is absent may come from the command line.
#[derive(Debug, Default)]
pub struct Agent {
    pub origin: Option<Origin>,
    pub control_url: Option<Url>,
    pub requested_name: Option<String>,
    pub agent_id: Option<String>,
    pub credential: Option<Credential>,
    /// Trusted beside the system's authorities.
    pub certificates: Vec<Certificate>,
    pub host_header: Option<String>,
    /// It speaks only Milestone 1.
    pub is_plain: bool,
}

impl Agent {
    pub(super) fn read(mut table: Table<'_>) -> Result<Self> {
        let agent = Self {
            origin: table.get("origin", Origin::parse)?,
            control_url: table.get("control_url", control_url)?,
            requested_name: table.get("requested_name", name)?,
            agent_id: table.get("agent_id", agent_id)?,
            credential: table.secret("credential", "credential_file", Credential::parse)?,
            certificates: table.authorities()?.unwrap_or_default(),
            host_header: table.get("host_header", host_header)?,
            is_plain: table.get("extensions", values::boolean)? == Some(false),
        };
        table.finish()?;
        Ok(agent)
    }
}

/// The service that is published.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub host: String,
    pub port: u16,
    pub has_tls: bool,
}

impl Origin {
    /// A port, a host and port, or a URL.
    pub fn parse(text: &str) -> Parsed<Self> {
        let port = text.strip_prefix(':').unwrap_or(text);
        let url = match text.contains("://") {
            true => Url::parse(text),
            false if port.bytes().all(|byte| byte.is_ascii_digit()) => {
                Url::parse(&format!("http://localhost:{}", values::number(port, 1..=u16::MAX)?))
            }
            // A bare word is more likely a mistyped port or a file than a host.
            false if text.contains(':') => Url::parse(&format!("http://{text}")),
            false => Err(String::new()),
        };
        // The text is not repeated, since a URL may hold a password.
        let url = url.or(Err(
            "this is not a port, HOST:PORT or a URL such as \"http://127.0.0.1:8080\", with no \
             user name",
        ))?;
        if url.target() != "/" {
            return Err("an origin has no path or query, since each request brings its own".into());
        }
        Ok(Self { host: url.host().to_lowercase(), port: url.port(), has_tls: url.has_tls })
    }

    pub fn authority(&self) -> String {
        HostPort { host: self.host.clone(), port: Some(self.port) }.to_string()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.has_tls { "https" } else { "http" }, self.authority())
    }
}

#[derive(Clone, PartialEq)]
pub struct Credential {
    pub id: String,
    pub secret: Zeroizing<String>,
}

impl Credential {
    /// `ID:SECRET`, or what `penstock credential add` prints, as text or as JSON.
    pub fn parse(text: &str) -> Parsed<Self> {
        let field = |name: &str| {
            let rest = text.split_once(name)?.1.trim_start_matches(['"', ':', '=', ' ', '\t']);
            rest.split(|c: char| c == '"' || c.is_whitespace()).next()
        };
        let pair = field("client_id").zip(field("client_secret")).or(text.split_once(':'));
        let is_word = |word: &str| (1..=1024).contains(&word.len()) && !word.contains('\n');
        match pair.map(|(id, secret)| (id.trim(), secret.trim())) {
            Some((id, secret)) if is_word(id) && is_word(secret) => {
                Ok(Self { id: id.to_owned(), secret: secret.to_owned().into() })
            }
            _ => Err("a credential is ID:SECRET, or what `penstock credential add` printed".into()),
        }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").finish_non_exhaustive()
    }
}

/// Without a scheme, it is https.
pub fn control_url(text: &str) -> Parsed<Url> {
    let url =
        Url::parse(&if text.contains("://") { text.into() } else { format!("https://{text}") });
    match url {
        Ok(url) if !url.has_tls => {
            Err("tokens must not travel in the clear; use the edge's https:// address".into())
        }
        Ok(url) if url.query().is_none() => Ok(url),
        _ => Err("this is not a URL such as \"https://control.tunnel.example.org\", with no user \
                  name or query"
            .into()),
    }
}

pub fn name(text: &str) -> Parsed<String> {
    penstock_netbore::name::parse(text).map_err(|fault| format!("{text:?} will not do: {fault}"))
}

pub fn agent_id(text: &str) -> Parsed<String> {
    values::peer_name(text).or(Err("an agent's id has 1 to 64 printable characters".into()))
}

pub fn host_header(text: &str) -> Parsed<String> {
    let fault = || format!("{text:?} is not a host, such as \"localhost:8080\" or \"app.test\"");
    HostPort::parse(text).map(|_| text.to_owned()).map_err(|_| fault())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::{Config, Source};

    fn read(keys: &str) -> Result<Agent> {
        let text = format!("[netbore.agent]\n{keys}");
        let config = Config::parse(&Source::decode(Path::new("f.toml"), text.as_bytes())?)?;
        Ok(config.netbore_agent.unwrap())
    }

    #[test]
    fn an_origin_is_a_port_a_host_and_port_or_a_url() {
        for (text, url) in [
            ("8080", "http://localhost:8080"),
            (":8080", "http://localhost:8080"),
            ("[::1]:81", "http://[::1]:81"),
            ("HTTP://App.test/", "http://app.test:80"),
            ("https://app.test", "https://app.test:443"),
        ] {
            assert_eq!(Origin::parse(text).unwrap().to_string(), url);
        }
        for text in ["", "0", "65536", "80a", "ftp://a", "http://a/b", "http://a?b", "http://u:p@a"]
        {
            assert!(Origin::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_credential_is_read_as_it_was_printed() {
        for text in [
            "ci:s3=_-",
            "client_id: ci\nclient_secret: s3=_-",
            "client_id = \"ci\"\nclient_secret = \"s3=_-\"",
            "{\"client_secret\":\"s3=_-\",\"client_id\":\"ci\"}",
        ] {
            let credential = Credential::parse(text).unwrap();
            assert_eq!((&*credential.id, &**credential.secret), ("ci", "s3=_-"), "{text}");
        }
        for text in ["", "secret", "ci:", ":secret", "a:b\nc:d"] {
            assert!(Credential::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_table_hides_its_secret_and_names_the_line_of_a_mistake() {
        let agent =
            read("origin = 3000\nrequested_name = 'App'\ncredential = 'ci:hunter2'").unwrap();
        assert!(!format!("{agent:?}").contains("hunter2"));
        assert_eq!((agent.origin.unwrap().port, &*agent.requested_name.unwrap()), (3000, "app"));
        for (keys, fault) in [
            ("control_url = 'http://a.test'", "f.toml:2: netbore.agent.control_url: tokens must"),
            ("requested_name = 'a.b'", "letters, digits and inner hyphens"),
            ("credential = 'hunter2'", "ID:SECRET"),
            ("host_header = 'a b'", "is not a host"),
            ("orign = 80", "did you mean `origin`"),
        ] {
            let error = read(keys).unwrap_err().to_string();
            assert!(error.contains(fault) && !error.contains("hunter2"), "{error}");
        }
    }
}
