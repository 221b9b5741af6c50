//! What the driver can be asked to do. The tests include this file too.

macro_rules! acts {
    ($($name:ident)*) => {
        /// Mistakes, and last the harmless acts that the rest of the simulator is checked on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Act { $($name),* }

        impl Act {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

acts! {
    CreateDriverAgain UseCompletedRequest UseDeletedRequest
    PassiveCallInRoutine PassiveCallUnderLock WaitUnderLock IgnoreFailedSend ForgetFailedSend
    RoutineBeforeReuse FormatBeforeReuse FormatInFlight ReuseInFlight SendInFlight DeleteInFlight
    CompleteWhileLent CompleteTwice NeverComplete CompleteCreated CompleteWhileCancelable
    WrongHandleType NullParameter FreeIrpTwice
    AcquireTwice ReleaseUnheld ReturnHoldingLock LockAThenB LockBThenA
    OverrunByOne OverrunFar UseFreedPool WriteCompletedBuffer FreeTwice TouchPagedUnderLock
    LeakPool LeakIrp LeakReference
    ResendForEver BigFrame RecurseForEver PollUnderLock WaitForEver SpinForEver
    Panic BugCheck WriteNull InvalidInstruction UnmodelledFunction UnmodelledImport
    ReuseCorrectly CountWithoutLock CountWithWaitLock RunLoop CopyInput
    HoldOnPowerManagedQueue PurgeQueue RestartPassiveTimer ReadByName SendOwnIrp
}

impl Act {
    /// A buffered control code.
    pub const fn control_code(self) -> u32 {
        0x0022_2000 + 4 * self as u32
    }
}
