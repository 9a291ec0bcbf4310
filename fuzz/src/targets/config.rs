//! The config file, and the files that `import` takes, whose output must be a valid config.

use std::path::Path;

use penstock_control::config::{Config, Source, import};

/// In a directory that cannot exist, so no path relative to it leads anywhere.
const PATH: &str = "/dev/null/sample";

pub fn run(input: &[u8]) -> bool {
    let Ok(source) = Source::decode(Path::new(PATH), input) else { return false };
    // The fuzzer must not open the host's files, by an absolute path or an escaped one.
    let names_files = source.text.to_lowercase().contains("file");
    if input.is_empty() || source.text.contains('\\') || names_files && source.text.contains('/') {
        return false;
    }
    let config = Config::parse(&source).map(|config| config.roles());
    let imported = import::any(&source);
    if let Ok(imported) = &imported
        && !names_files
    {
        let output = Source::decode(Path::new(PATH), imported.toml.as_bytes());
        if let Err(error) = output.and_then(|output| Config::parse(&output)) {
            panic!("{error:#}, in the output:\n{}", imported.toml);
        }
    }
    let warnings = imported.iter().flat_map(|imported| imported.warnings.clone());
    let errors = [config.as_ref().err(), imported.as_ref().err()];
    for message in errors.into_iter().flatten().map(|error| format!("{error:#}")).chain(warnings) {
        assert!(!message.contains(char::is_control), "a terminal would obey {message:?}");
    }
    config.is_ok() || imported.is_ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        include_str!("../../samples/exit.toml"),
        include_str!("../../samples/edge.toml"),
        include_str!("../../samples/clients.toml"),
        include_str!("../../samples/wg0.conf"),
        include_str!("../../samples/server.yml"),
        include_str!("../../samples/client.yml"),
        include_str!("../../samples/agent.yaml"),
        include_str!("../../samples/aero.env"),
        "origin: 80\nca_file: ca.pem\ncredential_file: credential\n",
        "server.upstream.tls: {enabled: true, cert_file: c.pem, key_file: k.pem}\n",
    ];
    let utf_16 = "\u{feff}shards = 2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.into_iter().map(Vec::from).chain([utf_16]).collect()
}
