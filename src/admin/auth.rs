//! Bearer tokens (RFC 6750) and their roles.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::Admin;
use super::problem::Problem;
use crate::config::{Role, Token};
use crate::store::Author;

/// Gives the request its [`Author`] and [`Role`].
pub async fn authorise(State(admin): State<Admin>, mut request: Request, next: Next) -> Result<Response, Problem> {
    let credentials =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let presented =
        credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")).map(|(_, secret)| secret.trim());
    let presented =
        presented.ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "send `Authorization: Bearer SECRET`"))?;
    let is_presented = |token: &&Token| {
        token.secret.as_ref().is_some_and(|secret| secret.expose().as_bytes().ct_eq(presented.as_bytes()).into())
    };
    let tokens = admin.access.borrow().tokens.clone();
    let token = tokens.iter().find(is_presented);
    let token = token.ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "the secret is not one of admin.tokens"))?;
    if token.role == Role::Viewer && !request.method().is_safe() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("token {} has the role viewer, which may only read", token.name),
        ));
    }
    let address = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|client| client.ip());
    request.extensions_mut().insert(Author { name: token.name.clone(), via: "rest", address });
    request.extensions_mut().insert(token.role);
    Ok(next.run(request).await)
}
