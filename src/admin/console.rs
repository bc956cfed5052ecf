//! The web console: static files that use the REST API. They need no token, as they hold no data.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::Admin;

/// Nothing is fetched from elsewhere, and no text can become a script.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/console/", $name), include_str!(concat!("../../console/", $name)))),*]
    };
}

pub fn routes() -> Router<Admin> {
    let assets = files![
        "icon.svg",
        "style.css",
        "js/affiliations.js",
        "js/api.js",
        "js/audit.js",
        "js/call.js",
        "js/directory.js",
        "js/diversions.js",
        "js/dom.js",
        "js/editor.js",
        "js/emergency.js",
        "js/fields.js",
        "js/history.js",
        "js/import.js",
        "js/ladder.js",
        "js/list.js",
        "js/live.js",
        "js/main.js",
        "js/overview.js",
        "js/readiness.js",
        "js/resolve.js",
        "js/search.js",
        "js/security.js",
        "js/texts.js",
        "js/speech.js",
        "js/words.js"
    ];
    let files = assets.into_iter().chain([("/", include_str!("../../console/index.html"))]);
    files.fold(Router::new(), |router, (path, text)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    })
}
