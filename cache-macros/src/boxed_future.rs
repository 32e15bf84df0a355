//! Sees through a function that isn't `async` but returns an async block, boxed or not. That is
//! what `#[async_trait]` and the like make of an `async fn` before this attribute gets to it.

use proc_macro2::Ident;
use syn::{
    AssocType, Block, Expr, FnArg, GenericArgument, ItemFn, Local, Pat, PathArguments, ReturnType,
    Stmt, Type,
    visit_mut::{self, VisitMut},
};

use crate::tokens::{bare, bare_type, names};

/// The `async fn` that a function stands for.
pub(crate) struct Unboxed {
    pub(crate) inputs: Vec<FnArg>,
    pub(crate) output: Type,
    pub(crate) body: Block,
    pub(crate) wrapper: Wrapper,
}

/// What lies around that function's body.
pub(crate) struct Wrapper {
    /// `Box::pin`, as it was written.
    pub(crate) pin: Option<Expr>,
    /// The statements that take parameters apart by their patterns.
    pub(crate) patterns: Vec<Local>,
}

pub(crate) fn unbox(function: &ItemFn) -> Option<Unboxed> {
    let ([Stmt::Expr(expr, None)], None) = (&function.block.stmts[..], function.sig.asyncness)
    else {
        return None;
    };
    let is_pin = |callee: &Expr| matches!(bare(callee), Expr::Path(it) if it.path.segments.last().is_some_and(|last| last.ident == "pin"));
    let (pin, future) = match bare(expr) {
        Expr::Call(call) if is_pin(&call.func) => {
            (Some((*call.func).clone()), bare(call.args.first()?))
        }
        future => (None, future),
    };
    let Expr::Async(future) = future else {
        return None;
    };
    let output = output(&function.sig.output)?;
    let (mut body, mut patterns) = (future.block.clone(), Vec::new());
    let mut inputs: Vec<_> = function.sig.inputs.iter().cloned().collect();
    for input in &mut inputs {
        if let FnArg::Typed(typed) = input
            && let Pat::Ident(pattern) = &*typed.pat
            && pattern.ident.to_string().starts_with("__arg")
            && let Some(local) = take_unpacking(&mut body, &pattern.ident)
        {
            let is_unused = matches!(&local.pat, Pat::Ident(same) if same.ident == pattern.ident);
            *typed.pat = if is_unused {
                syn::parse_quote!(_)
            } else {
                local.pat.clone()
            };
            patterns.push(local);
        }
    }
    let wrapper = Wrapper { pin, patterns };
    Some(Unboxed {
        inputs,
        output,
        body,
        wrapper,
    })
}

/// Takes the `let` that moves `name` out of `body`, if nothing else there uses that name. Another
/// attribute may have put it into an inner block.
fn take_unpacking(body: &mut Block, name: &Ident) -> Option<Local> {
    struct Search<'a>(&'a Ident, Option<Local>);
    impl VisitMut for Search<'_> {
        fn visit_block_mut(&mut self, block: &mut Block) {
            let moves = |statement: &Stmt| match statement {
                Stmt::Local(Local {
                    init: Some(init), ..
                }) => {
                    let used = names(&init.expr);
                    used.contains(self.0) && used.iter().all(|it| it == self.0 || it == "let")
                }
                _ => false,
            };
            match block
                .stmts
                .iter()
                .position(moves)
                .map(|place| block.stmts.remove(place))
            {
                Some(Stmt::Local(local)) => self.1 = Some(local),
                _ => visit_mut::visit_block_mut(self, block),
            }
        }
    }
    let (mut search, mut rest) = (Search(name, None), body.clone());
    search.visit_block_mut(&mut rest);
    let local = search.1.filter(|_| !names(&rest).contains(name))?;
    *body = rest;
    Some(local)
}

/// The `T` of an alias like `BoxFuture<'a, T>`, or of the outermost `Output = T`.
fn output(returned: &ReturnType) -> Option<Type> {
    struct Output(Option<Type>);
    impl VisitMut for Output {
        fn visit_assoc_type_mut(&mut self, binding: &mut AssocType) {
            if binding.ident == "Output" {
                self.0.get_or_insert_with(|| binding.ty.clone());
            }
            visit_mut::visit_assoc_type_mut(self, binding);
        }
    }
    if let ReturnType::Type(_, ty) = returned
        && let Type::Path(path) = bare_type(ty)
        && let Some(alias) = path.path.segments.last()
        && alias.ident.to_string().ends_with("BoxFuture")
        && let PathArguments::AngleBracketed(arguments) = &alias.arguments
        && let Some(GenericArgument::Type(output)) = arguments.args.last()
    {
        return Some(output.clone());
    }
    let mut output = Output(None);
    output.visit_return_type_mut(&mut returned.clone());
    output.0
}
