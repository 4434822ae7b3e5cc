//! The command's parsers, for the `fuzz` crate. Each function panics if its parser contradicts itself.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::config::{Config, Files};
use crate::http::exchange::{Response, respond};
use crate::socket::Request;
use crate::watch::Headers;
use crate::{route, text};

/// Returns whether the bytes are a valid configuration. What `rbridge check` prints must read back the same.
pub fn configuration(bytes: &[u8]) -> bool {
    let Ok(config) = as_file(bytes, Config::read) else { return false };
    let printed = config.to_toml().expect("a configuration can be printed");
    let again = as_file(printed.as_bytes(), Config::read).expect("what is printed can be read");
    assert_eq!(again.to_toml().ok().as_ref(), Some(&printed));

    let mut config = config.expand(&["eth0", "eth1", "wlan0"].map(String::from));
    config.assign_slots(&mut Vec::new());
    // The input must not choose files to be opened.
    if !printed.contains("key_file") {
        let (errors, _) = config.check_keys();
        assert!(errors.is_empty(), "{errors:?}");
    }
    true
}

pub fn key_file(bytes: &[u8]) {
    if let Ok(keys) = as_file(bytes, |path| Files::default().keys(path, 2)) {
        assert!(matches!(keys.len(), 1 | 2) && keys.iter().all(|key| !key.is_empty()));
    }
}

pub fn route_file(bytes: &[u8]) {
    let progress = |percent: usize| assert!(percent <= 100);
    let Ok(prefixes) = as_file(bytes, |path| route::read(path, progress)) else { return };
    let printed = Vec::from_iter(prefixes.iter().map(|it| it.0.to_string())).join("\n");
    let again = as_file(printed.as_bytes(), |path| route::read(path, progress));
    assert_eq!(again.ok(), Some(prefixes));
}

/// Decompresses and decodes the bytes, as `rbridge sim` does with a topology file.
pub fn text_file(bytes: &[u8]) -> Option<String> {
    as_file(bytes, |path| text::read(path, 1 << 20)).ok()
}

/// Returns whether the bytes are a valid request.
pub fn socket_request(bytes: &[u8]) -> bool {
    let Ok(request) = serde_json::from_slice::<Request>(bytes) else { return false };
    let sent = serde_json::to_string(&request).expect("a request can be sent");
    let again: Request = serde_json::from_str(&sent).expect("what is sent can be read");
    assert_eq!(serde_json::to_string(&again).ok(), Some(sent));
    if let Request::AddRoute(route) | Request::LoadRoutes { route, .. } = request {
        let config: Config = toml::from_str("port = [{ name = 'eth0', role = 'routed' }]").unwrap();
        let _ = route.resolve(&config.ports());
    }
    true
}

pub fn http_request(bytes: &[u8]) {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(bytes).is_ok_and(|status| status.is_complete()) {
        respond(&request, true, |path| {
            assert!(!path.contains('?'));
            Response::ok("text/plain", String::new())
        });
    }
}

/// What `rbridge trace` says of a frame.
pub fn trace_line(frame: &[u8]) -> String {
    Headers::of(frame).to_string()
}

fn as_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let mut file = File::from(memfd_create(c"input", MFdFlags::MFD_CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    read(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())))
}
