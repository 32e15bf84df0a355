//! Code that makes a version's slot, which is all that is needed to read the version again later.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Type, visit_mut::VisitMut};

use super::{
    at, blame, key, list, local,
    version::{self, locals, numbered},
};
use crate::{
    model::Model,
    parameters::{self, Binding, Role, static_pointee},
    tokens::{bare, name, referent, same_name},
    try_rewrite,
    version::{Argument, Check, Version, as_constant},
};

/// The slot for the call at hand.
pub(super) fn of_call(model: &Model, version: &Version) -> TokenStream {
    let (views, inputs) = (version::views(version), Inputs::of(model, version));
    let (pick, input_views) = (inputs.pick_adapters(), inputs.views());
    let slot = build(
        model,
        version,
        &quote!(#views.own()),
        &quote!(#input_views.own()),
    );
    quote!({ #pick #slot })
}

/// An expression for a slot with these kept arguments, and parameters if they are computed.
pub(super) fn build(
    model: &Model,
    version: &Version,
    args: &TokenStream,
    parameters: &TokenStream,
) -> TokenStream {
    let described = local("version");
    let handles = Handles::of(model, version);
    let (keepers, kept) = (handles.keepers(model), handles.kept(model));
    let reader = (version.check != Check::Unrepeatable && !version.takes_skipped()).then(|| {
        let call = call_again(version, &handles, false);
        let reader = reader(
            &described,
            version.awaited.is_some(),
            &locals(version, "kept"),
            &call,
        );
        quote!(.read_by(#reader))
    });
    let check = match version.check {
        Check::Plain => quote!(),
        Check::Computed => computed(model, version, &handles, parameters),
        Check::Unrepeatable => quote!(.unrepeatable()),
    };
    let begin = begin(args);
    quote!({ #keepers #begin.through([#(#kept),*]) #reader #check.build() })
}

/// A slot of the local `version` with these arguments, and nothing else yet.
pub(super) fn begin(args: &TokenStream) -> TokenStream {
    let [site, described] = ["site", "version"].map(local);
    quote! {
        #described.slot(
            #site,
            #args,
            [(&&#described.arguments()).encoder(), (&&#described.value()).encoder()],
            (&&#described.arguments()).describer(),
        )
    }
}

/// A reader that evaluates `call` with the locals `handles` and `kept`.
pub(super) fn reader(
    described: &dyn ToTokens,
    is_async: bool,
    kept: &TokenStream,
    call: &TokenStream,
) -> TokenStream {
    let handles = local("handles");
    match is_async {
        true => quote!(#described.async_reader(move |#handles, #kept| async move { #call })),
        false => quote!(#described.reader(move |#handles, #kept| { #call })),
    }
}

/// The version as an `Option`, read with kept arguments and handles.
pub(super) fn call_again(
    version: &Version,
    handles: &Handles<'_>,
    through_local: bool,
) -> TokenStream {
    let call = version::call(
        version,
        through_local,
        |number,
         Argument {
             expr,
             role,
             declared,
             ..
         }| match role {
            Role::Key if as_constant(bare(expr)).is_some() => quote!(#expr),
            Role::Key => {
                let (kept, adapter) = (
                    numbered("kept", version, number),
                    numbered("adapter", version, number),
                );
                let declared = declared.as_ref().filter(|_| name(expr).is_some());
                lent(
                    expr,
                    (&adapter, &kept),
                    declared,
                    &quote!(::core::default::Default::default()),
                )
            }
            _ => {
                let mut expr = expr.clone();
                let lent = name(referent(&expr)).map(|name| handles.lent(name));
                ReplaceName(quote!(#lent)).visit_expr_mut(&mut expr);
                quote!(#expr)
            }
        },
    );
    let awaited = &version.awaited;
    match version.fallible {
        true => quote_spanned!(at(&version.expr)=> __vc::attempt(#call #awaited).succeeded()),
        false => quote!(::core::option::Option::Some(#call #awaited)),
    }
}

/// A kept argument, in the type that it was passed as. That may be a `&'static`.
pub(super) fn lent(
    culprit: &impl ToTokens,
    (adapter, kept): (&Ident, &Ident),
    declared: Option<&Type>,
    scratch: &TokenStream,
) -> TokenStream {
    let is_flat = |ty: &Type| !ty.to_token_stream().to_string().contains('&');
    let adapter = blame(at(culprit), adapter);
    match declared.and_then(static_pointee).is_some_and(is_flat) {
        true => {
            quote_spanned!(at(culprit)=> #adapter.lend(__vc::interned(#adapter, &#kept.0), __vc::no_scratch()))
        }
        false => quote_spanned!(at(culprit)=> #adapter.lend(&#kept.0, &mut #scratch)),
    }
}

/// The method call that tells a slot how to compute its arguments again.
fn computed(
    model: &Model,
    version: &Version,
    handles: &Handles<'_>,
    parameters: &TokenStream,
) -> TokenStream {
    let (described, inputs) = (local("version"), Inputs::of(model, version));
    let (this, on_failure) = (local("self"), quote!(return ::core::option::Option::None));
    let lend_handles = version
        .computed_from(&model.parameters, Role::Handle)
        .into_iter()
        .map(|Binding { name, .. }| {
            let lent = handles.lent(name);
            quote!(let #name = #lent;)
        });
    let evaluate =
        version
            .with_role(Role::Key)
            .map(|(number, _)| match version.arguments[number].is_plain {
                true => TokenStream::new(),
                false => version::evaluate(version, number, Some(&on_failure)),
            });
    let (lend_inputs, views) = (inputs.lend(), version::views(version));
    let statements =
        try_rewrite::without_self(quote!(#lend_inputs #(#lend_handles)* #(#evaluate)*), &this);
    let compute = quote!(#statements ::core::option::Option::Some(#views.own()));
    let is_async = version
        .arguments
        .iter()
        .any(|it| try_rewrite::has_await(&it.expr));
    let adapters = inputs.locals("adapter");
    let from = quote!(#described.computed_from(#adapters));
    let reader = reader(&from, is_async, &inputs.locals("kept"), &compute);
    quote!(.computed(#parameters, (&&#from.arguments()).encoder(), #reader))
}

/// What is kept to compute a version's arguments again: the parameters that the computed ones use,
/// and then the plain ones themselves.
pub(super) struct Inputs<'a> {
    version: &'a Version,
    parameters: Vec<&'a Binding>,
    plain: Vec<usize>,
}

impl<'a> Inputs<'a> {
    pub(super) fn of(model: &'a Model, version: &'a Version) -> Self {
        let is_kept = |&number: &usize| {
            version.check == Check::Computed && version.arguments[number].is_plain
        };
        let plain = version
            .with_role(Role::Key)
            .map(|(number, _)| number)
            .filter(is_kept)
            .collect();
        Self {
            version,
            parameters: version.computed_from(&model.parameters, Role::Key),
            plain,
        }
    }

    pub(super) fn declared_types(&self) -> impl Iterator<Item = &Type> {
        self.parameters.iter().filter_map(|it| it.ty.as_ref())
    }

    fn of_parameter(&self, name: &str, number: usize) -> Ident {
        numbered(&format!("parameter_{name}"), self.version, number)
    }

    pub(super) fn locals(&self, name: &str) -> TokenStream {
        let parameters = (0..self.parameters.len()).map(|number| self.of_parameter(name, number));
        list(
            parameters.chain(
                self.plain
                    .iter()
                    .map(|&number| numbered(name, self.version, number)),
            ),
        )
    }

    /// Statements that pick how to keep each parameter.
    pub(super) fn pick_adapters(&self) -> TokenStream {
        let pick = |(number, Binding { name, .. }): (usize, &&Binding)| {
            let (argument, adapter) = (
                self.of_parameter("argument", number),
                self.of_parameter("adapter", number),
            );
            let pick = key::adapter(&argument, name, false);
            quote!(let #argument = &#name; let #adapter = #pick;)
        };
        self.parameters.iter().enumerate().map(pick).collect()
    }

    fn views(&self) -> TokenStream {
        let parameters = (0..self.parameters.len())
            .map(|it| ["adapter", "argument"].map(|name| self.of_parameter(name, it)));
        let plain = self
            .plain
            .iter()
            .map(|&it| ["adapter", "argument"].map(|name| numbered(name, self.version, it)));
        list(
            parameters
                .chain(plain)
                .map(|[adapter, argument]| quote!(#adapter.view(#argument))),
        )
    }

    /// Statements that declare the parameters and the plain arguments again, from the kept ones.
    fn lend(&self) -> TokenStream {
        let scratch = local("scratch");
        let new_scratch = |declared: Option<&Type>| {
            let is_interned = declared
                .and_then(static_pointee)
                .is_some_and(|it| !it.to_token_stream().to_string().contains('&'));
            (!is_interned).then(|| quote!(let mut #scratch = ::core::default::Default::default();))
        };
        let parameters =
            self.parameters
                .iter()
                .enumerate()
                .map(|(number, Binding { name, ty, .. })| {
                    let (adapter, kept) = (
                        self.of_parameter("adapter", number),
                        self.of_parameter("kept", number),
                    );
                    let (new_scratch, lent) = (
                        new_scratch(ty.as_ref()),
                        lent(name, (&adapter, &kept), ty.as_ref(), &quote!(#scratch)),
                    );
                    quote!(#new_scratch let #name = #lent;)
                });
        let plain = self.plain.iter().map(|&number| {
            let [argument, adapter, kept] =
                ["argument", "adapter", "kept"].map(|name| numbered(name, self.version, number));
            let (new_scratch, lent) = (
                new_scratch(None),
                lent(&argument, (&adapter, &kept), None, &quote!(#scratch)),
            );
            quote!(#new_scratch let #argument = &#lent;)
        });
        parameters.chain(plain).collect()
    }
}

/// The handles that a slot keeps, in the order of the parameters.
pub(super) struct Handles<'a>(pub(super) Vec<&'a Binding>);

impl<'a> Handles<'a> {
    pub(super) fn of(model: &'a Model, version: &Version) -> Self {
        let computed = version.computed_from(&model.parameters, Role::Handle);
        let is_bare = |it: &Binding| {
            let is_it = |(_, expr): (usize, &Expr)| {
                name(referent(expr)).is_some_and(|name| same_name(name, &it.name))
            };
            version.check != Check::Unrepeatable
                && !version.takes_skipped()
                && version.with_role(Role::Handle).any(is_it)
        };
        let bindings = model.parameters.iter().flat_map(|it| &it.bindings);
        Self(
            bindings
                .filter(|it| is_bare(it) || computed.iter().any(|used| std::ptr::eq(*used, *it)))
                .collect(),
        )
    }

    fn keeper_local(&self, name: &Ident) -> (usize, Ident) {
        let place = self
            .0
            .iter()
            .position(|it| same_name(&it.name, name))
            .unwrap_or(0);
        (
            place,
            blame(at(name), &local(format_args!("keeper{place}"))),
        )
    }

    /// Statements that pick how to keep each.
    pub(super) fn keepers(&self, model: &Model) -> TokenStream {
        let pick = |Binding { name, .. }: &&Binding| {
            let (local, keeper) = (
                self.keeper_local(name).1,
                keeper(model, &syn::parse_quote!(#name)),
            );
            quote!(let #local = #keeper;)
        };
        self.0.iter().map(pick).collect()
    }

    pub(super) fn kept(&self, model: &Model) -> Vec<TokenStream> {
        let keep = |Binding { name, ty, .. }: &&Binding| {
            let (keeper, number) = (
                self.keeper_local(name).1,
                parameters::number_aside(&model.parameters, name),
            );
            match ty.as_ref().and_then(static_pointee) {
                Some(_) => quote_spanned!(at(name)=> #keeper.keep_static(&#name, #number)),
                None => quote_spanned!(at(name)=> #keeper.keep(&#name, #number)),
            }
        };
        self.0.iter().map(keep).collect()
    }

    /// The handle of this name, from the reader's local `handles`.
    pub(super) fn lent(&self, name: &Ident) -> TokenStream {
        let ((place, keeper), handles) = (self.keeper_local(name), local("handles"));
        quote_spanned!(at(name)=> #keeper.lend(&#handles[#place]))
    }
}

/// Picks how to keep a handle. A `&'static` one is kept as it is, so what it points to needn't be `Clone`.
pub(super) fn keeper(model: &Model, handle: &Expr) -> TokenStream {
    let binding = name(handle).and_then(|name| parameters::find(&model.parameters, name));
    // All uses of one handle are blamed on its parameter, so that the compiler reports it once.
    let here = binding.map_or(at(handle), |it| at(&it.name));
    let handle = binding.map_or(quote!(#handle), |it| it.name.to_token_stream());
    match binding.and_then(|it| static_pointee(it.ty.as_ref()?)) {
        Some(_) => quote_spanned!(here=> __vc::Handle::of(&#handle).keeper()),
        None => quote_spanned!(here=> (&&__vc::Handle::of(&#handle)).keeper()),
    }
}

struct ReplaceName(TokenStream);

impl VisitMut for ReplaceName {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Path(_) => *expr = Expr::Verbatim(self.0.clone()),
            _ => syn::visit_mut::visit_expr_mut(self, expr),
        }
    }
}
