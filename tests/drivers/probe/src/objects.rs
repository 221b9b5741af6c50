//! Creates objects. Each has a one-word context, and reports its cleanup and its destruction.

use core::ptr::null_mut;

use wdk_sys::*;

use crate::{callbacks, exports, size, wdf};

struct ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO);

// SAFETY: never written, and it points only to static data.
unsafe impl Sync for ContextType {}

static WORD: ContextType = ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO {
    Size: size::<WDF_OBJECT_CONTEXT_TYPE_INFO>(),
    ContextName: c"Word".as_ptr(),
    ContextSize: size_of::<u64>(),
    UniqueType: &raw const WORD.0,
    EvtDriverGetUniqueContextType: None,
});

pub fn attributes(parent: WDFOBJECT) -> WDF_OBJECT_ATTRIBUTES {
    WDF_OBJECT_ATTRIBUTES {
        Size: size::<WDF_OBJECT_ATTRIBUTES>(),
        EvtCleanupCallback: Some(callbacks::cleanup),
        EvtDestroyCallback: Some(callbacks::destroy),
        ExecutionLevel: _WDF_EXECUTION_LEVEL::WdfExecutionLevelInheritFromParent,
        SynchronizationScope: _WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent,
        ParentObject: parent,
        ContextSizeOverride: 0,
        ContextTypeInfo: &WORD.0,
    }
}

fn pnp_callbacks() -> WDF_PNPPOWER_EVENT_CALLBACKS {
    WDF_PNPPOWER_EVENT_CALLBACKS {
        Size: size::<WDF_PNPPOWER_EVENT_CALLBACKS>(),
        EvtDevicePrepareHardware: Some(callbacks::prepare_hardware),
        EvtDeviceReleaseHardware: Some(callbacks::release_hardware),
        EvtDeviceD0Entry: Some(callbacks::d0_entry),
        EvtDeviceD0Exit: Some(callbacks::d0_exit),
        EvtDeviceSelfManagedIoInit: Some(callbacks::smio_init),
        EvtDeviceSelfManagedIoSuspend: Some(callbacks::smio_suspend),
        EvtDeviceSelfManagedIoRestart: Some(callbacks::smio_restart),
        EvtDeviceSelfManagedIoFlush: Some(callbacks::smio_flush),
        EvtDeviceSelfManagedIoCleanup: Some(callbacks::smio_cleanup),
        EvtDeviceQueryStop: Some(callbacks::query_stop),
        EvtDeviceQueryRemove: Some(callbacks::query_remove),
        EvtDeviceSurpriseRemoval: Some(callbacks::surprise_removal),
        ..Default::default()
    }
}

fn file_config(class: WDF_FILEOBJECT_CLASS) -> WDF_FILEOBJECT_CONFIG {
    WDF_FILEOBJECT_CONFIG {
        Size: size::<WDF_FILEOBJECT_CONFIG>(),
        EvtDeviceFileCreate: Some(callbacks::file_create),
        AutoForwardCleanupClose: _WDF_TRI_STATE::WdfUseDefault,
        FileObjectClass: class,
        ..Default::default()
    }
}

fn queue_config() -> WDF_IO_QUEUE_CONFIG {
    let mut config = WDF_IO_QUEUE_CONFIG {
        Size: size::<WDF_IO_QUEUE_CONFIG>(),
        DispatchType: _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchParallel,
        PowerManaged: _WDF_TRI_STATE::WdfUseDefault,
        DefaultQueue: 1,
        EvtIoRead: Some(callbacks::read),
        ..Default::default()
    };
    config.Settings.Parallel.NumberOfPresentedRequests = u32::MAX;
    config
}

exports! {
    /// A file class of 0 leaves file objects unconfigured.
    fn create_device(init: PWDFDEVICE_INIT, filter: bool, files: WDF_FILEOBJECT_CLASS, out: *mut WDFDEVICE) -> NTSTATUS {
        let mut init = init;
        if filter {
            wdf!(WdfFdoInitSetFilter, init);
        }
        if files != 0 {
            wdf!(WdfDeviceInitSetFileObjectConfig, init, &mut file_config(files), &mut attributes(null_mut()));
        }
        wdf!(WdfDeviceInitSetPnpPowerEventCallbacks, init, &mut pnp_callbacks());
        wdf!(WdfDeviceCreate, &mut init, &mut attributes(null_mut()), out)
    }

    fn create_queue(device: WDFDEVICE, out: *mut WDFQUEUE) -> NTSTATUS {
        wdf!(WdfIoQueueCreate, device, &mut queue_config(), &mut attributes(null_mut()), out)
    }

    fn create_request(parent: WDFOBJECT, target: WDFIOTARGET, out: *mut WDFREQUEST) -> NTSTATUS {
        wdf!(WdfRequestCreate, &mut attributes(parent), target, out)
    }

    fn create_from_irp(parent: WDFOBJECT, irp: PIRP, frees: BOOLEAN, out: *mut WDFREQUEST) -> NTSTATUS {
        wdf!(WdfRequestCreateFromIrp, &mut attributes(parent), irp, frees, out)
    }

    fn create_memory(parent: WDFOBJECT, length: usize, out: *mut WDFMEMORY) -> NTSTATUS {
        let (pool, tag) = (_POOL_TYPE::NonPagedPoolNx, u32::from_le_bytes(*b"Prob"));
        wdf!(WdfMemoryCreate, &mut attributes(parent), pool, tag, length, out, null_mut())
    }

    fn context(object: WDFOBJECT) -> PVOID {
        wdf!(WdfObjectGetTypedContextWorker, object, &WORD.0)
    }
}
