//! Errors as RFC 9457 problems.

use axum::Json;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::openapi::{Content, OpenApi, Ref, RefOr, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use crate::sheet::{Mistake, Mistakes};
use crate::store::StoreError;

const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// What is wrong, and what to do about it.
    detail: String,
    /// For an import: the first 100 mistakes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(inline, required = false)]
    errors: Vec<Mistake>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            detail: detail.into(),
            errors: Vec::new(),
        }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        match status {
            StatusCode::UNAUTHORIZED => {
                drop(response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            StatusCode::SERVICE_UNAVAILABLE => drop(response.headers_mut().insert(header::RETRY_AFTER, 2.into())),
            _ => {}
        }
        response
    }
}

impl From<Mistakes> for Problem {
    fn from(Mistakes { listed, count }: Mistakes) -> Self {
        Self { errors: listed, ..Self::invalid(format!("nothing was imported; mistakes in the file: {count}")) }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::Invalid(_) | StoreError::Refused(_) => StatusCode::UNPROCESSABLE_ENTITY,
            StoreError::Conflict(_) => StatusCode::CONFLICT,
            StoreError::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            StoreError::Corrupt(..) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

macro_rules! from_rejections {
    ($($rejection:ty),*) => {$(
        impl From<$rejection> for Problem {
            fn from(rejection: $rejection) -> Self {
                Self::new(rejection.status(), rejection.body_text())
            }
        }
    )*};
}
from_rejections!(BytesRejection, PathRejection, QueryRejection);

/// Adds the errors that every guarded route has, and gives each error of theirs its body.
pub fn document_common(document: &mut OpenApi) {
    document.components.get_or_insert_default().schemas.insert(Problem::name().into(), Problem::schema());
    let guarded = document.paths.paths.iter_mut().filter(|(path, _)| path.starts_with("/api/"));
    let operations =
        guarded.flat_map(|(_, item)| [&mut item.get, &mut item.put, &mut item.post, &mut item.delete]).flatten();
    for responses in operations.map(|operation| &mut operation.responses.responses) {
        for (status, description) in [
            ("400", "The path, the query or the JSON is malformed"),
            ("401", "The token is missing or unknown"),
            ("403", "The token's role may only read"),
            ("408", "The body was sent too slowly"),
            ("503", "The database or the call core does not answer"),
        ] {
            responses.insert(status.into(), ResponseBuilder::new().description(description).build().into());
        }
        for (_, response) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
            if let RefOr::T(response) = response {
                response
                    .content
                    .insert(MEDIA_TYPE.into(), Content::new(Some(Ref::from_schema_name(Problem::name()))).into());
            }
        }
    }
}
