//! What can go wrong with a request, and how the client is told.

use std::fmt::Display;

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};

pub(crate) enum Problem {
    NoSuchShop(String),
    BadInput(&'static str),
    Internal(String),
}

impl Problem {
    pub(crate) fn internal(error: impl Display) -> Self {
        Self::Internal(error.to_string())
    }
}

impl From<sqlx::Error> for Problem {
    fn from(error: sqlx::Error) -> Self {
        match error
            .as_database_error()
            .and_then(|it| it.code())
            .as_deref()
        {
            Some("22021") => Self::BadInput("PostgreSQL takes no text with a NUL in it"),
            _ => Self::internal(error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, text) = match self {
            Self::NoSuchShop(name) => (StatusCode::NOT_FOUND, format!("there is no shop {name:?}")),
            Self::BadInput(fix) => (StatusCode::BAD_REQUEST, fix.into()),
            Self::Internal(error) => {
                eprintln!("a request failed: {error}");
                (StatusCode::INTERNAL_SERVER_ERROR, "the shop failed".into())
            }
        };
        (status, text).into_response()
    }
}
