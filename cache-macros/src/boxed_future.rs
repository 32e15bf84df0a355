//! Sees through `#[async_trait]` and the like, which turn an `async fn` into one that returns a
//! boxed future before this attribute gets to it.

use syn::{
    AssocType, Block, Expr, FnArg, ItemFn, Pat, ReturnType, Stmt, Type,
    visit_mut::{self, VisitMut},
};

use crate::tokens::{bare, names};

/// The `async fn` that a function was made from.
pub(crate) struct Unboxed {
    pub(crate) inputs: Vec<FnArg>,
    pub(crate) output: Type,
    /// The statements that take parameters apart by their patterns.
    pub(crate) patterns: Vec<Stmt>,
    pub(crate) body: Block,
}

pub(crate) fn unbox(function: &ItemFn) -> Option<Unboxed> {
    let [Stmt::Expr(expr, None)] = &function.block.stmts[..] else {
        return None;
    };
    let Expr::Call(call) = bare(expr) else {
        return None;
    };
    let (Expr::Path(callee), Expr::Async(future)) = (bare(&call.func), bare(call.args.first()?))
    else {
        return None;
    };
    callee
        .path
        .segments
        .last()
        .filter(|last| last.ident == "pin" && function.sig.asyncness.is_none())?;

    let output = output(&function.sig.output)?;
    let (mut body, mut patterns) = (future.block.clone(), Vec::new());
    let mut inputs: Vec<_> = function.sig.inputs.iter().cloned().collect();
    for input in &mut inputs {
        let FnArg::Typed(typed) = input else { continue };
        let Pat::Ident(pattern) = &*typed.pat else {
            continue;
        };
        let name = pattern.ident.clone();
        let unpacks = |statement: &Stmt| match statement {
            Stmt::Local(local) => local
                .init
                .as_ref()
                .is_some_and(|init| names(&init.expr).contains(&name)),
            _ => false,
        };
        let place = body
            .stmts
            .iter()
            .position(unpacks)
            .filter(|_| name.to_string().starts_with("__arg"));
        if let Some(Stmt::Local(local)) = place.map(|place| body.stmts.remove(place)) {
            let is_unused = matches!(&local.pat, Pat::Ident(same) if same.ident == name);
            *typed.pat = if is_unused {
                syn::parse_quote!(_)
            } else {
                local.pat.clone()
            };
            patterns.push(Stmt::Local(local));
        }
    }
    Some(Unboxed {
        inputs,
        output,
        patterns,
        body,
    })
}

/// The `T` of the outermost `Output = T`.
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
    let mut output = Output(None);
    output.visit_return_type_mut(&mut returned.clone());
    output.0
}
