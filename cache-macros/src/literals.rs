//! Options written as literals, which are read and checked while compiling.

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
            Lit::Int(number)
                if !number.suffix().is_empty() && !number.suffix().starts_with(['u', 'i']) =>
            {
                return Err(bad(&"a unit needs quotes"));
            }
            Lit::Float(number)
                if !number.suffix().is_empty() && !number.suffix().starts_with('f') =>
            {
                return Err(bad(&"a unit needs quotes"));
            }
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

/// Whether `expr` is a `Duration` made of literals, as [`duration`] gives.
pub(crate) fn is_duration(expr: &Expr) -> bool {
    let Expr::Call(call) = expr else { return false };
    let Expr::Path(function) = &*call.func else {
        return false;
    };
    let owner = function.path.segments.iter().nth_back(1);
    owner.is_some_and(|it| it.ident == "Duration")
        && call.args.iter().all(|it| matches!(it, Expr::Lit(_)))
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
    let size = match (literal(&expr), bare(&expr)) {
        (Some(Lit::Str(text)), _) => text.value().trim().parse().ok(),
        (Some(Lit::Int(it)), _) if ["", "usize"].contains(&it.suffix()) => return Ok(expr),
        (Some(_), _)
        | (
            _,
            Expr::Unary(syn::ExprUnary {
                op: UnOp::Neg(_), ..
            }),
        ) => None,
        _ => return Ok(expr),
    };
    let Some(ByteSize(bytes)) = size else {
        let fix = r#"write it like "64MiB" or "500 kB", or as a number of bytes"#;
        return Err(Error::new_spanned(
            &expr,
            format!("this is not a size: {fix}"),
        ));
    };
    Ok(parse_quote!(__vc::Count::count(#bytes)))
}

pub(crate) fn name(expr: Expr) -> Result<Expr> {
    let is_bad =
        |it: &Lit| !matches!(it, Lit::Str(text) if (1..=4096).contains(&text.value().len()));
    unless(
        expr,
        is_bad,
        r#"a name is text of 1 to 4,096 bytes, like `name = "prices"`"#,
    )
}

pub(crate) fn revision(expr: Expr) -> Result<Expr> {
    let is_bad = |it: &Lit| !matches!(it, Lit::Int(_));
    unless(
        expr,
        is_bad,
        "a revision is a whole number, like `revision = 2`",
    )
}

/// Other attributes take the key's type in quotes, which here would give all calls one result.
pub(crate) fn key(expr: Expr) -> Result<Expr> {
    let problem = "this key would be the same for all calls: write an expression without quotes, like `key = user.id`, or `key = ()` for one result";
    unless(expr, |it| matches!(it, Lit::Str(_)), problem)
}

fn unless(expr: Expr, is_bad: impl Fn(&Lit) -> bool, problem: &str) -> Result<Expr> {
    match literal(&expr).is_some_and(is_bad) {
        true => Err(Error::new_spanned(expr, problem)),
        false => Ok(expr),
    }
}

fn literal(expr: &Expr) -> Option<&Lit> {
    match bare(expr) {
        Expr::Lit(literal) => Some(&literal.lit),
        _ => None,
    }
}
