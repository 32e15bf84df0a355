//! The attribute's options, each checked by itself.

use proc_macro2::Ident;
use syn::{
    Error, Expr, Path, Result, Token,
    ext::IdentExt,
    parenthesized,
    parse::{Parse, ParseStream},
    parse_quote, token,
};

use crate::{
    batch::Batch,
    foreign_options, literals,
    tokens::{bare, name, nearest},
};

/// Each option, written as in the docs.
const FORMS: &[&str] = &[
    "version = f",
    "ttl = \"90s\"",
    "persist",
    "tenant = EXPR",
    "name = \"prices\"",
    "revision = 2",
    "capacity = 500",
    "max_memory = \"64MiB\"",
    "weigh = f",
    "policy = lru",
    "skip(parameter)",
    "handle(parameter)",
    "key = EXPR",
    "depends_on(path)",
    "cache_none",
    "cache_err",
    "cache_if = f",
    "bypass_if = EXPR",
    "grace = \"30s\"",
    "stale_if_error = \"1h\"",
    "max_wait = \"60s\"",
    "refresh_after = \"8m\"",
    "jitter = \"30s\"",
    "idle = \"5m\"",
    "cutoff",
    "batch(id in ids)",
    "no_audit",
    "helpers",
    "crate = path",
];

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) version: Option<Expr>,
    pub(crate) ttl: Option<Expr>,
    pub(crate) tenant: Option<Expr>,
    pub(crate) name: Option<Expr>,
    pub(crate) revision: Option<Expr>,
    pub(crate) capacity: Option<Expr>,
    pub(crate) max_memory: Option<Expr>,
    pub(crate) weigh: Option<Expr>,
    pub(crate) key: Option<Expr>,
    pub(crate) cache_if: Option<Expr>,
    pub(crate) bypass_if: Option<Expr>,
    pub(crate) grace: Option<Expr>,
    pub(crate) stale_if_error: Option<Expr>,
    pub(crate) max_wait: Option<Expr>,
    pub(crate) refresh_after: Option<Expr>,
    pub(crate) jitter: Option<Expr>,
    pub(crate) idle: Option<Expr>,
    pub(crate) batch: Option<Batch>,
    pub(crate) skip: Vec<Ident>,
    pub(crate) handle: Vec<Ident>,
    pub(crate) depends_on: Vec<Expr>,
    pub(crate) krate: Option<Path>,
    /// The name of each option given. That is all there is to a flag.
    given: Vec<Ident>,
}

fn name_of(form: &str) -> &str {
    form.split([' ', '(']).next().unwrap_or(form)
}

impl Options {
    pub(crate) fn given(&self, option: &str) -> Option<&Ident> {
        self.given.iter().find(|given| *given == option)
    }

    pub(crate) fn has(&self, option: &str) -> bool {
        self.given(option).is_some()
    }

    /// The options that hold for all calls.
    pub(crate) fn constants(&self) -> impl Iterator<Item = (&'static str, &Expr)> {
        let all = [
            ("name", &self.name),
            ("revision", &self.revision),
            ("capacity", &self.capacity),
            ("max_memory", &self.max_memory),
            ("grace", &self.grace),
            ("stale_if_error", &self.stale_if_error),
            ("max_wait", &self.max_wait),
            ("refresh_after", &self.refresh_after),
            ("jitter", &self.jitter),
            ("idle", &self.idle),
        ];
        all.into_iter()
            .filter_map(|(option, value)| Some((option, value.as_ref()?)))
    }

    /// The options that are evaluated for each call.
    pub(crate) fn per_call(&self) -> impl Iterator<Item = &Expr> {
        let single = [
            &self.version,
            &self.ttl,
            &self.tenant,
            &self.key,
            &self.bypass_if,
        ];
        single.into_iter().flatten().chain(&self.depends_on)
    }

    /// Whether the function is called again from kept arguments.
    pub(crate) fn reruns(&self) -> bool {
        self.has("refresh_after") || self.has("cutoff")
    }

    pub(crate) fn is_bound_to_build(&self) -> bool {
        self.revision
            .as_ref()
            .and_then(name)
            .is_some_and(|name| name == "build")
    }

    fn parse_one(&mut self, input: ParseStream<'_>) -> Result<()> {
        let option = Ident::parse_any(input)
            .map_err(|_| input.error("expected an option, such as `ttl = \"90s\"` or `persist`"))?;
        let word = option.to_string();
        let form = FORMS
            .iter()
            .find(|form| name_of(form) == word)
            .ok_or_else(|| unknown(&option))?;
        if self.has(&word) {
            let fix = if form.ends_with(')') {
                "list everything in one"
            } else {
                "remove one"
            };
            return Err(Error::new(
                option.span(),
                format!("`{word}` is given twice: {fix}"),
            ));
        }
        let well_formed = match form.as_bytes().get(word.len()) {
            Some(b'(') => input.peek(token::Paren),
            Some(_) => {
                input.parse::<Token![=]>().is_ok() && !input.is_empty() && !input.peek(Token![,])
            }
            None => input.is_empty() || input.peek(Token![,]),
        };
        if !well_formed {
            return Err(Error::new(
                option.span(),
                format!("write this option as `{form}`"),
            ));
        }
        self.given.push(option);

        match word.as_str() {
            "version" => self.version = Some(input.parse()?),
            "tenant" => self.tenant = Some(input.parse()?),
            "name" => self.name = Some(literals::name(input.parse()?)?),
            "revision" => self.revision = Some(literals::revision(input.parse()?)?),
            "weigh" => self.weigh = Some(input.parse()?),
            "key" => self.key = Some(literals::key(input.parse()?)?),
            "cache_if" => self.cache_if = Some(input.parse()?),
            "bypass_if" => self.bypass_if = Some(input.parse()?),
            "ttl" => self.ttl = Some(literals::duration(input.parse()?)?),
            "grace" => self.grace = Some(literals::duration(input.parse()?)?),
            "stale_if_error" => self.stale_if_error = Some(literals::duration(input.parse()?)?),
            "max_wait" => self.max_wait = Some(literals::duration(input.parse()?)?),
            "refresh_after" => self.refresh_after = Some(literals::duration(input.parse()?)?),
            "jitter" => self.jitter = Some(literals::duration(input.parse()?)?),
            "idle" => self.idle = Some(literals::duration(input.parse()?)?),
            "batch" => {
                let inside;
                parenthesized!(inside in input);
                self.batch = Some(inside.parse()?);
            }
            "max_memory" => self.max_memory = Some(literals::size(input.parse()?)?),
            "capacity" => self.capacity = Some(capacity(input.parse()?)?),
            "policy" => policy(&input.parse()?)?,
            "skip" => self.skip = list(input, parameter)?,
            "handle" => self.handle = list(input, parameter)?,
            "depends_on" => self.depends_on = list(input, Expr::parse)?,
            "crate" => {
                self.krate = Some(Path::parse_mod_style(input).map_err(|error| {
                    Error::new(
                        error.span(),
                        "write the crate's path without quotes, like `crate = my_framework::cache`",
                    )
                })?)
            }
            _ => {}
        }
        Ok(())
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            options.parse_one(input)?;
            if !input.is_empty() {
                input
                    .parse::<Token![,]>()
                    .map_err(|_| input.error("put a comma between options"))?;
            }
        }
        Ok(options)
    }
}

fn unknown(option: &Ident) -> Error {
    let word = option.to_string();
    let known = FORMS.iter().map(|form| name_of(form));
    let fix =
        foreign_options::advice(&word).unwrap_or_else(|| match nearest(&word, known.clone()) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("the options are {}", known.collect::<Vec<_>>().join(", ")),
        });
    Error::new(option.span(), format!("unknown option `{word}`: {fix}"))
}

fn list<T>(input: ParseStream<'_>, item: fn(ParseStream<'_>) -> Result<T>) -> Result<Vec<T>> {
    let inside;
    parenthesized!(inside in input);
    Ok(inside
        .parse_terminated(item, Token![,])?
        .into_iter()
        .collect())
}

fn parameter(input: ParseStream<'_>) -> Result<Ident> {
    let expr = input.parse()?;
    name(&expr)
        .cloned()
        .ok_or_else(|| Error::new_spanned(&expr, "expected the name of a parameter"))
}

fn capacity(expr: Expr) -> Result<Expr> {
    match bare(&expr) {
        unbounded if name(unbounded).is_some_and(|name| name == "unbounded") => {
            Ok(parse_quote!(::core::primitive::usize::MAX))
        }
        Expr::Lit(syn::ExprLit {
            lit: syn::Lit::Int(_),
            ..
        }) => Ok(expr),
        Expr::Lit(_)
        | Expr::Unary(syn::ExprUnary {
            op: syn::UnOp::Neg(_),
            ..
        }) => {
            let problem =
                "`capacity` is a number of entries, or `unbounded`; for bytes use `max_memory`";
            Err(Error::new_spanned(expr, problem))
        }
        _ => Ok(expr),
    }
}

fn policy(expr: &Expr) -> Result<()> {
    match name(expr) {
        Some(name) if name.to_string().eq_ignore_ascii_case("lru") => Ok(()),
        _ => Err(Error::new_spanned(
            expr,
            "write `policy = lru`, or leave it out for the default policy",
        )),
    }
}
