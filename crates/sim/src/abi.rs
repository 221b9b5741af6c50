//! The table of functions that drivers can call, and how their arguments become typed values.

use std::sync::OnceLock;

use crate::kernel::cpu::Irql;
use crate::kernel::layout::Field;
use crate::status::NtResult;
use crate::verifier::{WdfBugCheck, violation};
use crate::{Rule, Status, boundary, host, kernel, umdf, wdf};

/// Entries in the function table of KMDF 1.31 and 1.33.
pub const WDF_FUNCTIONS: usize = 458;

/// What a thunk passes to the gate: an index into the [`Table`], or into the image's imports.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct FunctionId(pub u32);

impl FunctionId {
    const UNKNOWN_IMPORT: u32 = 1 << 31;

    pub fn modelled(index: usize) -> Self {
        Self(index as u32)
    }

    pub fn unknown_import(index: usize) -> Self {
        Self(index as u32 | Self::UNKNOWN_IMPORT)
    }

    /// The index into the table, or else the one into the imports.
    pub fn index(self) -> Result<usize, usize> {
        let index = (self.0 & !Self::UNKNOWN_IMPORT) as usize;
        if self.0 & Self::UNKNOWN_IMPORT == 0 {
            Ok(index)
        } else {
            Err(index)
        }
    }
}

/// The arguments of a call, where the caller left them on its stack.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Args(pub u64);

impl Args {
    pub fn get(self, index: usize) -> u64 {
        Field::<u64>::at(self.skip(index).0).get()
    }

    pub fn skip(self, count: usize) -> Self {
        Self(self.0 + 8 * count as u64)
    }
}

/// A parameter type of a modelled function.
pub trait Arg: Sized {
    const IS_REQUEST: bool = false;

    fn decode(raw: u64) -> Self;

    fn first_of(args: Args) -> Self {
        Self::decode(args.get(0))
    }
}

/// The `...` of a variadic function.
impl Arg for Args {
    fn decode(raw: u64) -> Self {
        Self(raw)
    }

    fn first_of(args: Args) -> Self {
        args
    }
}

/// A pointer or handle that may be null.
impl<T: Arg> Arg for Option<T> {
    const IS_REQUEST: bool = T::IS_REQUEST;

    fn decode(raw: u64) -> Self {
        (raw != 0).then(|| T::decode(raw))
    }
}

impl Arg for bool {
    fn decode(raw: u64) -> Self {
        raw as u8 != 0
    }
}

impl Arg for Status {
    fn decode(raw: u64) -> Self {
        Self(raw as u32)
    }
}

pub fn non_null(pointer: u64) -> u64 {
    if pointer == 0 {
        let caller = boundary::top_frame().map_or(0, |frame| frame.return_address);
        violation(Rule::InvalidParameter, "a required parameter is null").wdf_bug_check(
            WdfBugCheck::NullParameter,
            0,
            caller,
        );
    }
    pointer
}

/// What a call hands back: the register's value, and a status for the trace.
#[derive(Clone, Copy)]
pub struct Returned {
    pub raw: u64,
    pub status: Option<Status>,
}

/// A return type of a modelled function.
pub trait Ret {
    fn returned(self) -> Returned;
}

impl Ret for Returned {
    fn returned(self) -> Returned {
        self
    }
}

impl Ret for () {
    fn returned(self) -> Returned {
        0_u64.returned()
    }
}

impl Ret for bool {
    fn returned(self) -> Returned {
        u64::from(self).returned()
    }
}

impl Ret for Status {
    fn returned(self) -> Returned {
        Returned {
            raw: self.0.into(),
            status: Some(self),
        }
    }
}

impl Ret for NtResult {
    fn returned(self) -> Returned {
        Status::of(self).returned()
    }
}

impl<T: Ret> Ret for Option<T> {
    fn returned(self) -> Returned {
        self.map_or(().returned(), T::returned)
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Arg for $type {
            fn decode(raw: u64) -> Self {
                raw as Self
            }
        }

        impl Ret for $type {
            fn returned(self) -> Returned {
                Returned { raw: self as u64, status: None }
            }
        }
    )*};
}

integers!(u8, u32, u64, i64, usize);

/// A Rust function that can stand behind a thunk. `Parameters` only tells the arities apart.
pub trait Body<Parameters>: Send + Sync + 'static {
    fn request_argument() -> Option<usize>;
    fn call(&self, args: Args) -> Returned;
}

macro_rules! arity {
    ($($index:literal $type:ident),*) => {
        impl<Function, Result: Ret, $($type: Arg),*> Body<($($type,)*)> for Function
        where
            Function: Fn($($type),*) -> Result + Send + Sync + 'static,
        {
            fn request_argument() -> Option<usize> {
                [$($type::IS_REQUEST),*].iter().position(|is_request: &bool| *is_request)
            }

            fn call(&self, _args: Args) -> Returned {
                self($($type::first_of(_args.skip($index))),*).returned()
            }
        }
    };
}

arity!();
arity!(0 A);
arity!(0 A, 1 B);
arity!(0 A, 1 B, 2 C);
arity!(0 A, 1 B, 2 C, 3 D);
arity!(0 A, 1 B, 2 C, 3 D, 4 E);
arity!(0 A, 1 B, 2 C, 3 D, 4 E, 5 F);
arity!(0 A, 1 B, 2 C, 3 D, 4 E, 5 F, 6 G);

#[derive(Clone, Copy)]
pub enum Class {
    Plain,
    /// As good as inline code: not traced, and no scheduling point.
    Intrinsic,
    /// An injected fault skips the body and returns this.
    Fallible(Returned),
}

pub struct Function {
    pub highest_irql: Irql,
    pub class: Class,
    pub request_argument: Option<usize>,
    pub body: Box<dyn Fn(Args) -> Returned + Send + Sync>,
}

/// The WDF function table in its order, then the kernel's exports.
pub struct Table(Vec<(&'static str, Option<Function>)>);

pub fn table() -> &'static Table {
    static TABLE: OnceLock<Table> = OnceLock::new();
    TABLE.get_or_init(|| {
        let mut table = Table(
            wdf::FUNCTION_ORDER
                .lines()
                .map(|name| (name, None))
                .collect(),
        );
        assert_eq!(table.len(), WDF_FUNCTIONS);
        wdf::register(&mut table);
        kernel::exports::register(&mut table);
        host::open_file::register(&mut table);
        umdf::register(&mut table);
        table
    })
}

/// The framework and kernel functions that a driver can call. Any other ends its run.
pub fn modelled_functions() -> impl Iterator<Item = &'static str> {
    // A name with a C++ scope is the framework's own, and no driver can import it.
    let is_callable =
        |(name, function): &&(&str, Option<Function>)| function.is_some() && !name.contains("::");
    let names = table().0.iter().filter(is_callable).map(|(name, _)| *name);
    names.chain(["__chkstk"])
}

impl Table {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    pub fn get(&self, index: usize) -> (&'static str, Option<&Function>) {
        let (name, function) = &self.0[index];
        (name, function.as_ref())
    }

    pub fn import(&self, name: &str) -> Option<FunctionId> {
        let index = self
            .names()
            .skip(WDF_FUNCTIONS)
            .position(|known| known == name)?;
        Some(FunctionId::modelled(WDF_FUNCTIONS + index))
    }

    /// Gives a function a thunk, so that a call to it can be reported by name if it has no model.
    pub fn declare(&mut self, name: &'static str) {
        if !self.names().any(|known| known == name) {
            self.0.push((name, None));
        }
    }

    pub fn add<P>(&mut self, name: &'static str, highest_irql: Irql, body: impl Body<P>) {
        self.insert(name, highest_irql, Class::Plain, body);
    }

    /// Adds a function that returns a status, and that fault injection may fail.
    pub fn fallible<P>(&mut self, name: &'static str, highest_irql: Irql, body: impl Body<P>) {
        let failure = Status::INSUFFICIENT_RESOURCES.returned();
        self.insert(name, highest_irql, Class::Fallible(failure), body);
    }

    pub fn insert<P, B: Body<P>>(
        &mut self,
        name: &'static str,
        highest_irql: Irql,
        class: Class,
        body: B,
    ) {
        let function = Some(Function {
            highest_irql,
            class,
            request_argument: B::request_argument(),
            body: Box::new(move |args| body.call(args)),
        });
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, slot)) => *slot = function,
            None => self.0.push((name, function)),
        }
    }
}
