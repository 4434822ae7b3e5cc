//! One request and its response (RFC 9112), within limits of size and time.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::time::{Duration, Instant};

const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
/// The time allowed for the whole request, and again for the whole response.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The page may run its own script and ask its own origin. No string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    require-trusted-types-for 'script'";

pub struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    pub fn ok(content_type: &'static str, body: String) -> Self {
        Self { status: "200 OK", content_type, body }
    }

    pub fn error(status: &'static str, cause: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{cause}\n") }
    }

    fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
             Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
             Content-Security-Policy: {POLICY}\r\nConnection: close\r\n\r\n",
            self.status,
            self.content_type,
            self.body.len()
        )
    }
}

/// `get` is given the path, without its query.
pub fn serve_client(client: &TcpStream, get: impl Fn(&str) -> Response) -> io::Result<()> {
    let on_loopback = client.local_addr()?.ip().to_canonical().is_loopback();
    let mut input = DeadlineStream::new(client);
    let mut bytes = vec![0; MAX_REQUEST_BYTES];
    let mut len = 0;
    let (response, has_body) = loop {
        match input.read(&mut bytes[len..])? {
            0 => return Ok(()),
            count => len += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let response = match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Complete(_)) => respond(&request, on_loopback, &get),
            Ok(httparse::Status::Partial) if len < MAX_REQUEST_BYTES => continue,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                let limit = format!("the limit is {MAX_REQUEST_BYTES} bytes, {MAX_HEADERS} fields");
                Response::error("431 Request Header Fields Too Large", &limit)
            }
            Err(_) => Response::error("400 Bad Request", "this is not plain HTTP/1"),
        };
        break (response, request.method != Some("HEAD"));
    };
    let mut output = DeadlineStream::new(client);
    output.write_all((response.head() + if has_body { &response.body } else { "" }).as_bytes())?;
    // To close with input unread would reset the connection, and lose the response (9.6).
    client.shutdown(Shutdown::Write)?;
    io::copy(&mut output.take(4 * MAX_REQUEST_BYTES as u64), &mut io::sink()).map(drop)
}

pub fn respond(
    request: &httparse::Request,
    on_loopback: bool,
    get: impl Fn(&str) -> Response,
) -> Response {
    let mut hosts = request.headers.iter().filter(|it| it.name.eq_ignore_ascii_case("host"));
    if on_loopback && !hosts.all(|it| cannot_be_rebound(&String::from_utf8_lossy(it.value))) {
        Response::error("403 Forbidden", "on loopback, the host must be localhost or an address")
    } else if let (Some("GET" | "HEAD"), Some(target)) = (request.method, request.path) {
        get(target.split_once('?').map_or(target, |(path, _)| path))
    } else {
        Response::error("405 Method Not Allowed", "this listener is read-only")
    }
}

/// DNS rebinding: any web site can point its own name at 127.0.0.1, and its scripts may then read what is there.
fn cannot_be_rebound(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = name.map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

/// A stream with one deadline for all its calls, so a client that sends slowly cannot extend it.
struct DeadlineStream<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl<'a> DeadlineStream<'a> {
    fn new(stream: &'a TcpStream) -> Self {
        Self { stream, deadline: Instant::now() + TIMEOUT }
    }

    fn left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut.into())
    }
}

impl Read for DeadlineStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.left()?))?;
        self.stream.read(buffer)
    }
}

impl Write for DeadlineStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.left()?))?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
