//! The console's files, which are part of the binary. They hold no data, so they need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get};

macro_rules! embed {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_bytes!(concat!("../../console/", $path)))),*]
    };
}

const INDEX: &[u8] = include_bytes!("../../console/index.html");

const FILES: &[(&str, &[u8])] = embed![
    "api.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "main.js",
    "pages/activity.js",
    "pages/cluster.js",
    "pages/tenant.js",
    "pages/tenants.js",
    "pages/zones.js",
    "plot/axes.js",
    "plot/draw.js",
    "plot/plot.js",
    "plot/traffic.js",
    "route.js",
    "styles/forms.css",
    "styles/layout.css",
    "styles/plot.css",
    "styles/theme.css",
    "styles/widgets.css",
    "tenant/causes.js",
    "tenant/connect.js",
    "tenant/forecast.js",
    "tenant/forms.js",
    "tenant/list.js",
    "tenant/live.js",
    "tenant/partitions.js",
    "token.js",
    "widgets/basics.js",
    "widgets/form.js",
    "widgets/table.js",
];

fn media_type(path: &str) -> Option<&'static str> {
    match path.rsplit_once('.')?.1 {
        "js" => Some("text/javascript; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        _ => None,
    }
}

fn serve<S>(media_type: &'static str, content: &'static [u8]) -> MethodRouter<S>
where
    S: Clone + Send + Sync + 'static,
{
    get(move || async move { ([(CONTENT_TYPE, media_type)], content) })
}

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let index = Router::new().route("/", serve("text/html; charset=utf-8", INDEX));
    FILES.iter().fold(index, |routes, &(path, content)| {
        let media_type = media_type(path).expect("a test knows each file's type");
        routes.route(&format!("/console/{path}"), serve(media_type, content))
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

    #[test]
    fn every_file_that_a_browser_can_use_is_embedded() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("console");
        let found = walk(root.clone()).into_iter();
        let found = found.filter(|path| media_type(path.to_str().unwrap()).is_some());
        let embedded = FILES.iter().map(|(path, _)| root.join(path));
        assert_eq!(found.collect::<BTreeSet<_>>(), embedded.collect());
    }
}
