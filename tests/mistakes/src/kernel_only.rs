//! The parts that involve an IRP. What compiles for KMDF here is a mistake for UMDF.

#[cfg(driver_model__driver_type = "KMDF")]
pub mod new_irp {
    use kmdf::queue::Write;
    use kmdf::request::{Incoming, Irp, WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP};
    use request_pool::Completed;

    use crate::requests::params;

    pub fn give(own: Completed<'_>, delivered: Incoming<'_, Write>, irp: Irp) -> Option<()> {
        let with_irp = WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(params(), irp);
        let request = own;
        #[cfg(mistake = "new_irp_for_a_delivered_request")]
        let request = delivered;
        //~ new_irp_for_a_delivered_request: E0599 no method named `reuse_with_irp`
        let _reused = request.reuse_with_irp(with_irp).ok()?;
        #[cfg(mistake = "free_an_irp_that_is_attached")]
        //~ free_an_irp_that_is_attached: E0382 use of moved value: `irp`
        drop(irp);
        let params = params();
        #[cfg(mistake = "new_irp_through_a_plain_reuse")]
        let params = WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(params, Irp::allocate(1).ok()?);
        //~ new_irp_through_a_plain_reuse: E0308 expected `&ReuseParams`
        delivered.reuse(&params).ok().map(drop)
    }
}

#[cfg(any(driver_model__driver_type = "KMDF", mistake = "umdf_allocates_an_irp"))]
pub fn allocate_an_irp() -> bool {
    //~ umdf_allocates_an_irp: E0433 `Irp` in `request`
    kmdf::request::Irp::allocate(1).is_ok()
}

#[cfg(any(
    driver_model__driver_type = "KMDF",
    mistake = "umdf_reuses_a_delivered_request"
))]
pub fn reuse_delivered(request: kmdf::request::Incoming<'_, kmdf::queue::Write>) -> bool {
    //~ umdf_reuses_a_delivered_request: E0599 no method named `reuse`
    request.reuse(&crate::requests::params()).is_ok()
}

#[cfg(any(
    driver_model__driver_type = "KMDF",
    mistake = "umdf_sends_an_internal_control"
))]
pub fn is_internal(operation: kmdf::request::Operation) -> bool {
    //~ umdf_sends_an_internal_control: E0599 no variant named `InternalControl`
    matches!(operation, kmdf::request::Operation::InternalControl { .. })
}
