//! The console's files, which are part of the binary. They hold no data, so they need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use rust_embed::Embed;

#[derive(Embed)]
#[folder = "console"]
struct Files;

/// `None` for the files that only the type checker reads.
fn media_type(name: &str) -> Option<&'static str> {
    match name.rsplit_once('.')?.1 {
        "html" => Some("text/html; charset=utf-8"),
        "js" => Some("text/javascript; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        _ => None,
    }
}

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Files::iter().fold(Router::new(), |routes, name| {
        let Some(media_type) = media_type(&name) else { return routes };
        let content = Files::get(&name).expect("it was just listed").data;
        let path = if name == "index.html" { "/".into() } else { format!("/console/{name}") };
        routes.route(&path, get(([(CONTENT_TYPE, media_type)], content)))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::{Path, PathBuf};

    use super::*;

    fn walk(path: PathBuf) -> Vec<PathBuf> {
        match path.read_dir() {
            Ok(entries) => entries.flat_map(|entry| walk(entry.unwrap().path())).collect(),
            Err(_) => vec![path],
        }
    }

    /// Cargo does not notice a new file until the crate is built again for another reason.
    #[test]
    fn every_file_is_embedded() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("console");
        let embedded = Files::iter().map(|name| root.join(&*name));
        assert_eq!(BTreeSet::from_iter(walk(root.clone())), embedded.collect());
    }
}
