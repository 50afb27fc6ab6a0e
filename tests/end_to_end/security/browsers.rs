//! What a web page can do to an admin port that has no token.

use super::fixture::{admin_address, http, plain};
use crate::support::Server;

#[test]
fn other_sites_and_rebound_names_are_refused() {
    let server = Server::start(&["serve", "--advertise-host", "db.example"]);
    let send = |request, headers: &[&str]| http(plain(admin_address(&server)), request, headers);

    for host in ["127.0.0.1:1", "[::1]:1", "LOCALHOST", "db.example:7379"] {
        assert_eq!(send("GET /v1/status", &[&format!("Host: {host}")]).0, 200, "{host}");
    }
    for host in ["evil.example", "localhost.evil.example:7379", "127.0.0.1.evil.example", ""] {
        let rebound = [&format!("Host: {host}"), "Sec-Fetch-Site: same-origin"];
        assert_eq!(send("GET /v1/status", &rebound).0, 403, "{host}");
    }

    server.create_tenant("shop", "");
    for header in [
        "Origin: http://evil.example",
        "Origin: http://localhost:8080",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
        "Sec-Fetch-Site: same-site",
    ] {
        for request in ["POST /v1/nodes/node-1/drain", "DELETE /v1/tenants/shop", "GET /v1/status"]
        {
            let (status, response) = send(request, &[header]);
            assert!(status == 403 && response.contains("other sites"), "{header}: {response}");
        }
    }
    assert!(server.status().operations.is_empty());
    assert_ne!(send("GET /", &["Sec-Fetch-Site: cross-site"]).0, 403, "a link to the console");

    let own = ["Origin: http://localhost", "Sec-Fetch-Site: same-origin"];
    assert_eq!(send("POST /v1/tenants/shop/check", &own[..1]).0, 200);
    let (status, response) = send("DELETE /v1/tenants/shop", &own);
    assert_eq!(status, 200);
    for words in ["frame-ancestors 'none'", "x-frame-options: DENY", "nosniff", "no-store"] {
        assert!(response.contains(words), "{response}");
    }
}
