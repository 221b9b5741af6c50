//! The two ways across the line between a driver's code and the model: callbacks in, calls out.
//! Scheduling, tracing, hooks, counting and the IRQL and stack rules all happen here.

use std::cell::Cell;

use crate::abi::{self, Args, Class, Function, FunctionId, Returned, WDF_FUNCTIONS};
use crate::event::{self, Details};
use crate::kernel::cpu::{self, Irql};
use crate::kernel::layout::Field;
use crate::kernel::thread;
use crate::machine::{contain_panic, die, machine, unmodelled};
use crate::mapping::AddressRange;
use crate::module::Module;
use crate::trampolines::enter;
use crate::trap::TRAP_FLAG;
use crate::verifier::{self, violation};
use crate::wdf::request;
use crate::{Call, Cost, EventKind, Fatal, Rule, When};

/// The usual figure for an x64 kernel stack.
const KERNEL_STACK: usize = 24 << 10;

/// Roughly what the real framework and I/O manager put on the stack between two driver frames.
const FRAMEWORK_FRAMES: usize = 640;

macro_rules! callbacks {
    ($($name:ident)*) => {
        /// The ways in which a driver is entered, by their documented names.
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[expect(clippy::enum_variant_names, reason = "the names are KMDF's")]
        pub enum Callback { $($name),* }

        impl Callback {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name)),* }
            }
        }
    };
}

callbacks! {
    DriverEntry DriverUnload EvtDriverDeviceAdd EvtDriverUnload Export
    EvtDevicePrepareHardware EvtDeviceReleaseHardware EvtDeviceD0Entry EvtDeviceD0Exit
    EvtDeviceD0EntryPostInterruptsEnabled EvtDeviceD0ExitPreInterruptsDisabled
    EvtDeviceSelfManagedIoInit EvtDeviceSelfManagedIoSuspend EvtDeviceSelfManagedIoRestart
    EvtDeviceSelfManagedIoFlush EvtDeviceSelfManagedIoCleanup
    EvtDeviceSurpriseRemoval EvtDeviceQueryRemove EvtDeviceQueryStop
    EvtDeviceFileCreate EvtFileCleanup EvtFileClose
    EvtDeviceWdmIrpPreprocess EvtDeviceWdmIrpDispatch
    EvtIoDefault EvtIoRead EvtIoWrite EvtIoDeviceControl EvtIoInternalDeviceControl
    EvtIoStop EvtIoResume EvtIoCanceledOnQueue EvtIoQueueState EvtRequestCancel
    EvtIoAllocateResourcesForReservedRequest EvtIoAllocateRequestResources
    EvtTimerFunc EvtDpcFunc EvtWorkItem EvtCleanupCallback EvtDestroyCallback
    CompletionRoutine IoCompletion CancelRoutine
}

/// The address of a function in a driver; zero for none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Routine(pub u64);

impl Routine {
    pub fn is_set(self) -> bool {
        self.0 != 0
    }
}

impl abi::Arg for Routine {
    fn decode(raw: u64) -> Self {
        Self(raw)
    }
}

/// One activation of driver code on a thread.
#[derive(Clone, Copy)]
pub struct Frame {
    pub module: &'static Module,
    pub callback: Callback,
    /// The same driver's first callback on this stack, which is charged for everything.
    outermost: Callback,
    /// The call it is making, if any.
    call: Option<&'static str>,
    pub return_address: u64,
    entry_irql: Irql,
    entry_stack: *const Cell<u64>,
    /// Stack bytes in this activation at its latest call.
    used: usize,
    /// Stack bytes in the earlier activations: this driver's, and everyone's.
    own_before: usize,
    kernel_before: usize,
    nesting: u64,
}

impl Frame {
    pub fn activity(&self) -> &'static str {
        self.call.unwrap_or(self.callback.name())
    }
}

pub fn top_frame() -> Option<Frame> {
    thread::current().frames.borrow().last().copied()
}

fn with_calling_frame<T>(look: impl FnOnce(&mut Frame) -> T) -> T {
    look(
        thread::current()
            .frames
            .borrow_mut()
            .last_mut()
            .expect("only driver code reaches the gate"),
    )
}

/// The driver whose call is being served.
pub fn caller() -> &'static Module {
    with_calling_frame(|frame| frame.module)
}

/// Adds to the cost of the calling driver's outermost callback.
pub fn charge(add: impl FnOnce(&mut Cost)) {
    with_calling_frame(|frame| frame.module.charge(frame.outermost, add));
}

impl Module {
    /// Calls into the driver. A routine that is not set does nothing, and returns zero.
    pub fn invoke(&'static self, callback: Callback, routine: Routine, arguments: &[u64]) -> u64 {
        self.invoke_traced(callback, routine, arguments, Details::default())
    }

    pub fn invoke_traced(
        &'static self,
        callback: Callback,
        routine: Routine,
        arguments: &[u64],
        details: Details,
    ) -> u64 {
        if !routine.is_set() {
            return 0;
        }
        let mut registers = [0; 8];
        registers[..arguments.len()].copy_from_slice(arguments);
        thread::switch_point();
        self.run_hooks(callback.name(), When::Before, || registers, 0);
        if self.unloaded.get() {
            violation(Rule::UseAfterFree, "the driver has been unloaded")
                .by(self)
                .at(callback.name())
                .fault(routine.0);
        }
        event::emit(self.name, EventKind::Callback, callback.name(), details);

        let thread = thread::current();
        let locks_before = thread.locks_held.get();
        let entry_stack = Cell::new(0);
        self.push_frame(callback, &entry_stack);
        let flags = enter_driver_code(self);
        // SAFETY: none can be given for a driver's code; running it is what the user asked for.
        // Its faults are caught, and `enter` keeps to the calling convention.
        let result = unsafe { enter(routine.0, &registers, flags, entry_stack.as_ptr()) };
        leave_driver_code();
        check_return(locks_before);
        thread.frames.borrow_mut().pop();

        let details = Details {
            request: details.request,
            ..Details::default()
        };
        event::emit(
            self.name,
            EventKind::CallbackReturn,
            callback.name(),
            details,
        );
        self.run_hooks(callback.name(), When::After, || registers, result);
        thread::switch_point();
        result
    }

    fn push_frame(&'static self, callback: Callback, entry_stack: &Cell<u64>) {
        let mut frames = thread::current().frames.borrow_mut();
        let outer = frames.iter().rfind(|frame| frame.module.is(self));
        let frame = Frame {
            module: self,
            callback,
            outermost: outer.map_or(callback, |outer| outer.outermost),
            call: None,
            return_address: 0,
            entry_irql: cpu::irql(),
            entry_stack,
            used: 0,
            own_before: outer.map_or(0, |outer| outer.own_before + outer.used),
            kernel_before: frames
                .last()
                .map_or(0, |last| last.kernel_before + last.used)
                + if callback == Callback::Export {
                    0
                } else {
                    FRAMEWORK_FRAMES
                },
            nesting: outer.map_or(0, |outer| outer.nesting)
                + u64::from(callback == Callback::CompletionRoutine),
        };
        self.callbacks[callback as usize].add(1);
        self.counters.max_nesting.raise_to(frame.nesting);
        if outer.is_none() {
            self.charge(callback, |cost| cost.entries += 1);
        }
        frames.push(frame);
    }

    fn run_hooks(
        &self,
        function: &'static str,
        when: When,
        arguments: impl Fn() -> [u64; 8],
        result: u64,
    ) {
        if self.hooks.is_empty() {
            return;
        }
        for hook in self.hooks.to_vec() {
            if hook.when == when && hook.function == function {
                (hook.action)(&Call {
                    function,
                    arguments: arguments(),
                    result,
                    irql: cpu::irql(),
                });
            }
        }
    }
}

/// Returns the processor flags to set on the way in.
fn enter_driver_code(module: &Module) -> u64 {
    let machine = machine();
    machine.scheduler.driver_code.set(module.code());
    if module.single_step.get() {
        TRAP_FLAG
    } else {
        0
    }
}

fn leave_driver_code() {
    let scheduler = &machine().scheduler;
    scheduler.driver_code.set(AddressRange::default());
    if !scheduler.traps.instructions.is_zero() {
        charge(|cost| cost.instructions += scheduler.traps.instructions.set(0));
    }
    if scheduler.traps.breakpoints.set(0) > 0 {
        verifier::breakpoint("the driver ran a breakpoint instruction");
    }
}

fn check_return(locks_before: u64) {
    let (callback, entry_irql) = with_calling_frame(|frame| (frame.callback, frame.entry_irql));
    // A WDM cancel routine releases the lock it is entered with, and an export has no contract.
    if matches!(callback, Callback::CancelRoutine | Callback::Export) {
        return;
    }
    let irql = cpu::irql();
    if thread::current().locks_held.get() > locks_before {
        violation(Rule::LockMisuse, "it returned holding a spin lock").report();
    } else if irql != entry_irql {
        violation(
            Rule::KmdfIrql2,
            format!("entered at IRQL {entry_irql}, it returned at {irql}"),
        )
        .report();
    }
}

pub extern "win64" fn serve(
    args: Args,
    id: FunctionId,
    flags: &mut std::mem::MaybeUninit<u64>,
) -> u64 {
    contain_panic(|| {
        leave_driver_code();
        let module = caller();
        let index = id.index().unwrap_or_else(|index| {
            let import = &module.image.0.imports[index];
            unmodelled(format!("{}!{}", import.library, import.function))
        });
        let (name, function) = abi::table().get(index);
        let function = function.unwrap_or_else(|| unmodelled(name));
        module.calls[index].add(1);
        begin_call(name, args);
        let returned = match function.class {
            Class::Intrinsic => (function.body)(args),
            _ => serve_traced(
                module,
                name,
                function,
                args.skip(usize::from(index < WDF_FUNCTIONS)),
            ),
        };
        with_calling_frame(|frame| frame.call = None);
        flags.write(enter_driver_code(module));
        returned.raw
    })
}

fn begin_call(name: &'static str, args: Args) {
    let (mut own, mut kernel, mut was_over) = (0, 0, false);
    with_calling_frame(|frame| {
        // SAFETY: the cell is a local of the `invoke_traced` that this call is nested in.
        let entry_stack = unsafe { &*frame.entry_stack }.get();
        frame.call = Some(name);
        frame.return_address = Field::at(args.0 - 8).get();
        frame.used = entry_stack.saturating_sub(args.0) as usize;
        (own, kernel) = (
            frame.own_before + frame.used,
            frame.kernel_before + frame.used,
        );
        let counters = &frame.module.counters;
        was_over = counters.max_kernel_stack.get() > KERNEL_STACK as u64;
        counters.max_own_stack.raise_to(own as u64);
        counters.max_kernel_stack.raise_to(kernel as u64);
    });
    if kernel > KERNEL_STACK && !was_over {
        let depth = thread::current().frames.borrow().len();
        let message = format!(
            "{kernel} of {KERNEL_STACK} bytes of kernel stack in use, {depth} callbacks deep; {own} are the driver's own"
        );
        violation(Rule::StackUse, message).report();
    }
    if thread::current().is_out_of_host_stack(args.0) {
        die(Fatal::Fault {
            address: args.0,
            place: format!("{name} (stack overflow)"),
        });
    }
}

fn serve_traced(
    module: &'static Module,
    name: &'static str,
    function: &Function,
    args: Args,
) -> Returned {
    let arguments = || std::array::from_fn(|index| args.get(index));
    thread::switch_point();
    module.run_hooks(name, When::Before, arguments, 0);

    let request = function
        .request_argument
        .and_then(|index| request::find(args.get(index)));
    let mut details = Details {
        request: request.as_ref().map(|request| request.id()),
        ..Details::default()
    };
    event::emit(module.name, EventKind::Call, name, details);
    if let Some(request) = &request {
        request.note(name);
    }
    charge(|cost| cost.calls += 1);
    check_irql(function.highest_irql, request.as_deref());
    cpu::spend(1);

    let returned = match function.class {
        Class::Fallible(failure) if module.fallible_call(name).is_err() => failure,
        _ => (function.body)(args),
    };

    details.status = returned.status;
    event::emit(module.name, EventKind::Return, name, details);
    module.run_hooks(name, When::After, arguments, returned.raw);
    thread::switch_point();
    returned
}

fn check_irql(highest: Irql, request: Option<&request::Request>) {
    let irql = cpu::irql();
    if irql > highest {
        let (callback, entry_irql) = with_calling_frame(|frame| (frame.callback, frame.entry_irql));
        let (rule, why) = if entry_irql > highest {
            (
                Rule::KmdfIrql,
                format!("{} runs at IRQL {irql}", callback.name()),
            )
        } else {
            (
                Rule::KmdfIrql2,
                format!("the driver has raised the IRQL to {irql}"),
            )
        };
        violation(rule, format!("it needs IRQL {highest} or lower, and {why}"))
            .with_history(request.map(request::Request::history).unwrap_or_default())
            .report();
    }
}
