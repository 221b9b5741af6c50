//! `WDF_OBJECT_ATTRIBUTES`, validated as `FxValidateObjectAttributes` does.

use super::handle::Handle;
use super::layout::{AttributesPtr, ContextType, check_size};
use crate::Status;
use crate::boundary::Routine;
use crate::machine::unmodelled;
use crate::status::NtResult;

const INHERIT: u32 = 1;
const LEVEL_PASSIVE: u32 = 2;
const LEVEL_DISPATCH: u32 = 3;
const SCOPE_NONE: u32 = 4;

#[derive(Clone, Copy, Default)]
pub struct Attributes {
    pub cleanup: Routine,
    pub destroy: Routine,
    /// Whether callbacks run at `PASSIVE_LEVEL`; `None` inherits it.
    pub passive: Option<bool>,
    pub parent: Option<Handle>,
    pub context_type: ContextType,
    pub context_size: usize,
}

/// What a kind of object lets its attributes say.
#[derive(Clone, Copy)]
pub struct Allowed {
    parent: Parent,
    execution_level: bool,
    scope: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Parent {
    Optional,
    Required,
    Fixed,
}

impl Allowed {
    pub const PLAIN: Self = Self {
        parent: Parent::Optional,
        execution_level: false,
        scope: false,
    };
    pub const NO_PARENT: Self = Self {
        parent: Parent::Fixed,
        ..Self::PLAIN
    };
    pub const DEFERRED: Self = Self {
        parent: Parent::Required,
        ..Self::PLAIN
    };
    pub const TIMER: Self = Self {
        execution_level: true,
        ..Self::DEFERRED
    };
    pub const GENERAL: Self = Self {
        execution_level: true,
        ..Self::PLAIN
    };
    pub const QUEUE: Self = Self {
        scope: true,
        ..Self::GENERAL
    };
    /// Drivers, devices and file objects.
    pub const ROOT: Self = Self {
        parent: Parent::Fixed,
        ..Self::QUEUE
    };
}

impl Attributes {
    pub fn read(pointer: Option<AttributesPtr>, allowed: Allowed) -> NtResult<Self> {
        let attributes = pointer.map_or(Ok(Self::default()), |pointer| {
            Self::validate(pointer, allowed)
        })?;
        match (allowed.parent, attributes.parent) {
            (Parent::Fixed, Some(_)) => Err(Status::WDF_PARENT_ASSIGNMENT_NOT_ALLOWED),
            (Parent::Required, None) => Err(Status::WDF_PARENT_NOT_SPECIFIED),
            _ => Ok(attributes),
        }
    }

    fn validate(pointer: AttributesPtr, allowed: Allowed) -> NtResult<Self> {
        let invalid = Status::WDF_OBJECT_ATTRIBUTES_INVALID;
        check_size(pointer.size().get(), AttributesPtr::SIZE)?;
        let (context_type, wanted) = (pointer.context_type().get(), pointer.context_size().get());
        let mut context_size = 0;
        if context_type.0 == 0 {
            invalid.unless(wanted == 0)?;
        } else {
            check_size(context_type.size().get(), ContextType::SIZE)?;
            context_size = context_type.context_size().get();
            invalid.unless(context_size == 0 || context_type.name().get() != 0)?;
            invalid.unless(wanted == 0 || wanted >= context_size)?;
        }
        let (level, scope) = (
            pointer.execution_level().get(),
            pointer.synchronization_scope().get(),
        );
        invalid.unless(
            (INHERIT..=LEVEL_DISPATCH).contains(&level) && (INHERIT..=SCOPE_NONE).contains(&scope),
        )?;
        if !matches!(scope, INHERIT | SCOPE_NONE) {
            Status::WDF_SYNCHRONIZATION_SCOPE_INVALID.unless(allowed.scope)?;
            unmodelled("a device or queue SynchronizationScope");
        }
        Status::WDF_EXECUTION_LEVEL_INVALID.unless(allowed.execution_level || level == INHERIT)?;
        Ok(Self {
            cleanup: pointer.cleanup().get(),
            destroy: pointer.destroy().get(),
            passive: (level != INHERIT).then_some(level == LEVEL_PASSIVE),
            parent: Some(pointer.parent().get()).filter(|parent| parent.0 != 0),
            context_type,
            context_size: context_size.max(wanted),
        })
    }
}
