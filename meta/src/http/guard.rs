//! Decides who may use the admin port.
//!
//! Invariant: the guard wraps the whole router and lists only the open paths, so a new route needs
//! the token.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router};
use roost_api::{AdminError, ErrorKind};
use roost_net::tls::Reloaded;
use roost_net::{Remote, WarningLimiter};
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

/// For every response that has none of its own.
const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// An extension of every request that was let in.
#[derive(Clone, Copy)]
pub struct Caller {
    pub address: SocketAddr,
}

/// Digests, so that a comparison takes the same time whatever the lengths.
pub struct Tokens(Vec<[u8; 32]>);

impl Tokens {
    pub fn new(tokens: &[String]) -> Self {
        Self(tokens.iter().map(|token| Sha256::digest(token).into()).collect())
    }

    fn contain(&self, token: &str) -> bool {
        let digest = Sha256::digest(token);
        let is_equal = |known: &[u8; 32]| known[..].ct_eq(&digest[..]);
        self.0.iter().fold(Choice::from(0), |found, known| found | is_equal(known)).into()
    }
}

pub enum Guard {
    /// Any `Host` will do: a page that rebinds its name to this port still has no token.
    Token(Reloaded<Tokens>),
    /// Whoever reaches the port may use it, by an IP address, as `localhost`, or by this name.
    Open { own_name: Option<String> },
}

impl Guard {
    /// For [`roost_net::serve_http`].
    pub fn protect(self, router: Router) -> Router {
        Router::new().fallback_service(router).layer(from_fn_with_state(Arc::new(self), intercept))
    }

    fn check(&self, request: &Request, remote: &Remote) -> Result<(), (StatusCode, &str)> {
        static WARNINGS: WarningLimiter = WarningLimiter::new();
        let headers = request.headers();
        let path = request.uri().path();
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        if is_read && matches!(path, "/healthz" | "/readyz") {
            return Ok(());
        }
        if let Self::Open { own_name } = self
            && !text(headers, "host").is_none_or(|host| is_own(host, own_name.as_deref()))
        {
            let reason = "without an admin token, this port answers only to its IP address or to \
                          localhost; use one of those, or start Roost with --token-file";
            return Err((StatusCode::FORBIDDEN, reason));
        }
        // The console's files hold no data.
        if is_read && (path == "/" || path.starts_with("/console/")) {
            return Ok(());
        }
        if is_cross_site(headers) {
            return Err((StatusCode::FORBIDDEN, "requests from other sites are refused"));
        }
        if let Self::Token(tokens) = self {
            let reason = "this needs the admin token; give roost --tls-dir, --token-file or \
                          ROOST_TOKEN, or send `Authorization: Bearer TOKEN`";
            let token = bearer(headers).ok_or((StatusCode::UNAUTHORIZED, reason))?;
            if !tokens.get().contain(token) {
                WARNINGS.warn(format_args!("{} sent a wrong admin token", remote.address));
                return Err((StatusCode::UNAUTHORIZED, "the admin token is wrong"));
            }
        }
        remote.admit();
        Ok(())
    }
}

async fn intercept(
    State(guard): State<Arc<Guard>>,
    Extension(remote): Extension<Remote>,
    mut request: Request,
    next: Next,
) -> Response {
    let checked = guard.check(&request, &remote);
    let mut response = match checked {
        Ok(()) => {
            request.headers_mut().remove(header::AUTHORIZATION);
            request.extensions_mut().insert(Caller { address: remote.address });
            next.run(request).await
        }
        Err((status, reason)) => {
            let challenge = (status == StatusCode::UNAUTHORIZED)
                .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
            (status, challenge, Json(AdminError::new(ErrorKind::Denied, reason))).into_response()
        }
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A value that is not text is empty, which no check accepts.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = text(headers, "authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Whether the `Host` rules out DNS rebinding by another site.
fn is_own(host: &str, own_name: Option<&str>) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || own_name.is_some_and(|own| name.eq_ignore_ascii_case(own))
}

/// Browsers say where a request comes from, and pages cannot change that. Other clients say nothing.
fn is_cross_site(headers: &HeaderMap) -> bool {
    if let Some(site) = text(headers, "sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    text(headers, "origin").is_some_and(|origin| {
        let origin = origin.split_once("://");
        let host = text(headers, "host");
        origin.zip(host).is_none_or(|((_, origin), host)| !origin.eq_ignore_ascii_case(host))
    })
}
