//! Mistakes of alignment, lifetime and IRQL.

use kmdf::{DeviceEvents, DeviceInit, Driver, Event, IoTarget, Passive, Result, SpinLock, try_box};

/// The pool aligns to 16 bytes, whatever a type asks for.
#[cfg_attr(not(mistake = "over_aligned_box"), repr(align(16)))]
//~ over_aligned_box: E0080 pool memory is aligned to 16 bytes @ heap.rs
#[cfg_attr(mistake = "over_aligned_box", repr(align(32)))]
pub struct Boxed(pub u8);

#[inline(never)]
pub fn allocate() -> bool {
    try_box(Boxed(1)).is_ok()
}

#[cfg_attr(not(mistake = "over_aligned_device_state"), repr(align(16)))]
//~ over_aligned_device_state: E0080 pool memory is aligned to 16 bytes @ heap.rs
#[cfg_attr(mistake = "over_aligned_device_state", repr(align(32)))]
pub struct State<'d> {
    pub target: IoTarget<'d>,
    #[cfg(mistake = "passive_in_device_state")]
    pub passive: Option<Passive<'d>>,
}

//~ passive_in_device_state: E0277 between threads safely
impl<'d> DeviceEvents<'d> for State<'d> {}

#[inline(never)]
pub fn create<'d>(init: DeviceInit<'d, State<'d>>) -> Result<IoTarget<'d>> {
    Ok(init.create()?.io_target())
}

pub struct Plain;

impl DeviceEvents<'_> for Plain {}

/// What a static, or anything else that another device could reach, would ask of its contents.
pub fn keep_beyond_the_device(_: impl Send + 'static) {}

impl Driver for Plain {
    type State<'d> = Self;

    fn add_device<'d>(init: DeviceInit<'d, Self>, _: Passive<'_>) -> Result<Self> {
        let target = init.create()?.io_target();
        #[cfg(not(mistake = "handle_outlives_its_device"))]
        let target = target.raw().addr();
        //~ handle_outlives_its_device: E0521 borrowed data escapes
        keep_beyond_the_device(target);
        Ok(Self)
    }
}

#[cfg(not(mistake = "handle_kept_in_another_device"))]
type Kept<'own, 'other> = IoTarget<'own>;
#[cfg(mistake = "handle_kept_in_another_device")]
type Kept<'own, 'other> = IoTarget<'other>;

pub fn keep<'own>(state: &mut State<'own>, target: Kept<'own, '_>) {
    //~ handle_kept_in_another_device: E0621 explicit lifetime required
    state.target = target;
}

pub fn wait(lock: &SpinLock<'_, u32>, event: &Event, passive: Passive<'_>) {
    event.wait(passive);
    //~ passive_inside_a_lock: E0277 between threads safely
    lock.with(|count| {
        #[cfg(mistake = "passive_inside_a_lock")]
        event.wait(passive);
        *count += 1;
    });
}

#[cfg(not(mistake = "passive_as_the_value_of_a_lock"))]
type Guarded<'a> = &'a u32;
#[cfg(mistake = "passive_as_the_value_of_a_lock")]
type Guarded<'a> = Passive<'a>;

pub fn read(lock: &SpinLock<'_, Guarded<'_>>) {
    //~ passive_as_the_value_of_a_lock: E0277 between threads safely
    SpinLock::with(lock, |_| ());
}
