//! The build without `cfg(test)`.

#[path = "../conditions.rs"]
mod conditions;

fn main() {
    builds::main(|_| Box::new(conditions::answers()));
}
