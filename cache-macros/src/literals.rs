//! Durations and sizes written as text, read while compiling.

use std::time::Duration;

use bytesize::ByteSize;
use syn::{Error, Expr, Lit, Result, UnOp, parse_quote};

use crate::tokens::bare;

/// A `Duration` for a literal. Any other expression is left to the compiler.
pub(crate) fn duration(expr: Expr) -> Result<Expr> {
    let bad = |cause: &dyn std::fmt::Display| {
        let fix = r#"write it like "250ms", "1h 30m" or "2 days", or as a number of seconds"#;
        Error::new_spanned(&expr, format!("this is not a duration ({cause}): {fix}"))
    };
    let text = match bare(&expr) {
        Expr::Lit(literal) => match &literal.lit {
            Lit::Str(text) => text.value(),
            Lit::Int(number) => number.base10_digits().into(),
            Lit::Float(number) => number.base10_digits().into(),
            _ => return Err(bad(&"neither text nor a number")),
        },
        Expr::Unary(negative) if matches!(negative.op, UnOp::Neg(_)) => {
            return Err(bad(&"it is negative"));
        }
        _ => return Ok(expr),
    };
    let duration = parse_duration(&text).map_err(|cause| bad(&cause))?;
    let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
    Ok(parse_quote!(::core::time::Duration::new(#seconds, #nanos)))
}

fn parse_duration(text: &str) -> std::result::Result<Duration, String> {
    if let Ok(seconds) = text.trim().parse::<f64>() {
        return Duration::try_from_secs_f64(seconds).map_err(|_| "it is out of range".into());
    }
    if text
        .split(|character: char| !character.is_alphabetic())
        .any(|unit| unit == "M")
    {
        return Err("`M` could be minutes or months".into());
    }
    humantime::parse_duration(text.to_lowercase().trim()).map_err(|error| match error {
        humantime::DurationError::UnknownUnit { unit, .. } if unit.is_empty() => {
            "a unit is missing".into()
        }
        humantime::DurationError::UnknownUnit { unit, .. } => format!("unknown unit {unit:?}"),
        error => error.to_string(),
    })
}

/// A number of bytes for text. Any other expression is left to the compiler.
pub(crate) fn size(expr: Expr) -> Result<Expr> {
    let Expr::Lit(syn::ExprLit {
        lit: Lit::Str(text),
        ..
    }) = bare(&expr)
    else {
        return Ok(expr);
    };
    let Ok(ByteSize(bytes)) = text.value().trim().parse() else {
        let fix = r#"write it like "64MiB" or "500 kB", or as a number of bytes"#;
        return Err(Error::new_spanned(
            &expr,
            format!("this is not a size: {fix}"),
        ));
    };
    Ok(
        parse_quote!(<usize as ::core::convert::TryFrom<u64>>::try_from(#bytes).unwrap_or(usize::MAX)),
    )
}
