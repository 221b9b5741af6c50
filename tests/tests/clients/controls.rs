//! Control requests that a port refuses, and the sizes of those that it answers.

use crate::prelude::*;

/// Gives every setting a value of its own, and leaves bytes, an error and a wait outstanding. Then
/// runs `refused`, and says what it got and whether all of that is as it was.
fn with_state_at_stake<T>(com: &Com<'_>, refused: impl Fn() -> T) -> (T, bool) {
    let settings = || {
        [
            GET_TIMEOUTS,
            GET_WAIT_MASK,
            GET_CHARS,
            GET_HANDFLOW,
            GET_PROPERTIES,
        ]
        .map(|code| com.control(code, &[], 64).bytes)
    };
    com.control(SET_TIMEOUTS, &[0, 0, 30, 4, 500], 0);
    com.set_event_char(b'\n');
    com.set_mask(EV_RXFLAG);
    com.port.line_error(ms(2));
    receive(com, b"kept");
    let (before, wait) = (settings(), com.begin_wait());
    let seen = refused();
    let is_unchanged = settings() == before && com.clear_error() == (ERROR_FRAMING, 4);
    let read = com.read(10);
    let is_unchanged = is_unchanged && read.ended(Status::TIMEOUT, b"kept") && read.took >= 30;
    com.port.send(1, b"\n", 1);
    (seen, is_unchanged && told(&com.finish(&wait), EV_RXFLAG))
}

/// The names of the codes that did not fail as too small, with buffers cut down by `shorten`.
fn with_buffers_cut(shorten: fn(usize) -> usize) {
    serial(|com| {
        with_state_at_stake(com, || {
            let is_wrong = |&(code, _, input, output): &(u32, &str, usize, usize)| {
                // As a purge or a mask, these bytes would be valid.
                let input = &to_bytes(&[RXCLEAR, 0, 0, 0, 0])[..shorten(input)];
                let got = com.call(Request::ioctl(code, input, shorten(output)));
                !got.ended(Status::BUFFER_TOO_SMALL, b"")
            };
            Vec::from_iter(CONTROLS.into_iter().filter(is_wrong).map(|it| it.1))
        })
    })
    .still(|(wrong, is_unchanged)| wrong.is_empty() && *is_unchanged);
}

#[test]
fn a_buffer_that_is_one_byte_short_is_refused_and_changes_nothing() {
    with_buffers_cut(|size| size.saturating_sub(1));
}

#[test]
fn an_absent_buffer_is_refused_and_changes_nothing() {
    with_buffers_cut(|_| 0);
}

#[test]
fn an_invalid_value_is_refused_and_changes_nothing() {
    const INVALID: [(u32, &[u32]); 9] = [
        (SET_TIMEOUTS, &[MAX, MAX, MAX, 1, 1]),
        (SET_WAIT_MASK, &[EV_RXCHAR | 0x2000]),
        (PURGE, &[0]),
        (PURGE, &[PURGE_ALL | 0x10]),
        (SET_HANDFLOW, &[ERROR_ABORT | 0x4, 0, 0, 0]),
        (SET_HANDFLOW, &[ERROR_ABORT | DTR_MASK, 0, 0, 0]),
        (SET_HANDFLOW, &[ERROR_ABORT, 0x20, 0, 0]),
        (SET_HANDFLOW, &[ERROR_ABORT, 0, 4097, 0]),
        (SET_HANDFLOW, &[ERROR_ABORT, 0, 0, MAX]),
    ];
    serial(|com| {
        with_state_at_stake(com, || {
            INVALID.map(|(code, input)| com.control(code, input, 0).status)
        })
    })
    .still(|seen| *seen == ([Status::INVALID_PARAMETER; 9], true));
}

#[test]
fn a_code_that_the_port_does_not_know_gets_its_answer() {
    serial(|com| with_state_at_stake(com, || com.control(0x001B_0FFC, &[1], 4).status))
        .still(|seen| *seen == (Status::INVALID_PARAMETER, true));
}

#[test]
fn a_long_buffer_gets_only_the_structure() {
    serial(|com| {
        let set = com.control(SET_TIMEOUTS, &[1, 2, 3, 4, 5, 6, 7], 64);
        com.set_mask(EV_RXCHAR);
        receive(com, OK);
        let codes = [GET_TIMEOUTS, GET_COMMSTATUS, GET_WAIT_MASK, WAIT_ON_MASK];
        (set, codes.map(|code| com.control(code, &[], 64).bytes))
    })
    .still(|(set, outputs)| {
        let expected = [&[1, 2, 3, 4, 5][..], &[0, 0, 4, 0, 0], &[1], &[1]];
        set.is(b"", 0) && *outputs == expected.map(to_bytes)
    });
}
