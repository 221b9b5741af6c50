//! Section e: a lower driver that completes inside the send.

use crate::prelude::*;

/// Each resend is a level deeper, and the framework sets no limit.
fn recurses(b: &'static Bench) {
    b.routine_resends(4);
    let request = b.request().launch();
    assert_eq!(b.resent(), [(SUCCESS, Ok(())); 4]);
    assert_eq!(b.driver.stats().max_nesting, 5);
    b.routine_resends(10_000);
    b.flags(Rule::StackUse, || request.reuse().launch());
    assert_eq!(b.driver.stats().max_nesting, 10_001);
}

#[test]
fn e01_wdm_lower_succeeds_at_once() {
    row(|b| {
        b.lower.answer_at_once(Major::Read, SUCCESS);
        recurses(b);
    });
}

#[test]
fn e02_wdm_lower_fails_at_once() {
    row(|b| {
        b.lower.answer_at_once(Major::Read, NO_SUCH_DEVICE);
        recurses(b);
    });
}

#[test]
fn e03_kmdf_lower_completes_in_its_callback() {
    row_with(Setup::kmdf_below(0), |b| {
        b.below_reads(|_| ());
        recurses(b);
    });
}

#[test]
fn e04_send_is_true_though_it_has_failed() {
    row(|b| {
        b.lower.answer_at_once(Major::Read, NO_SUCH_DEVICE);
        assert_eq!(b.request().arm().send(), Ok(()));
        assert_eq!(b.routine_got(), [NO_SUCH_DEVICE]);
    });
}
