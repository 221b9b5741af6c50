//! The filter's buffer, compiled for the host and checked against a plain list.

extern crate alloc;

#[path = "../../src/buffer.rs"]
mod buffer;

use std::collections::VecDeque;

use buffer::Buffer;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use readahead_protocol::filter::Framing;

#[derive(Clone, Debug)]
enum Action {
    Push(Vec<u8>),
    Fail(u8),
    Pop(usize),
    Clear,
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        10 => prop::collection::vec(any::<u8>(), 1..12).prop_map(Action::Push),
        3 => (0..2u8).prop_map(Action::Fail),
        10 => (1..20usize).prop_map(Action::Pop),
        1 => Just(Action::Clear),
    ]
}

/// What each client read would get, if it had room for all of it.
type Model = VecDeque<Result<Vec<u8>, u8>>;

fn pop_model(model: &mut Model, most: usize) -> Result<Vec<u8>, u8> {
    let mut bytes = model.pop_front().unwrap_or(Ok(Vec::new()))?;
    if bytes.len() > most {
        model.push_front(Ok(bytes.split_off(most)));
    }
    Ok(bytes)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn bytes_messages_and_errors_come_out_as_they_went_in(
        capacity in 1..40usize,
        framing in prop_oneof![Just(Framing::Bytes), Just(Framing::Messages)],
        actions in prop::collection::vec(action(), 0..200),
    ) {
        let mut buffer = Buffer::new(capacity, framing).unwrap();
        let mut model = Model::new();
        for action in actions {
            match action {
                Action::Push(data) if data.len() <= buffer.room() => {
                    buffer.push(&data);
                    match model.back_mut() {
                        Some(Ok(last)) if framing == Framing::Bytes => last.extend(data),
                        _ => model.push_back(Ok(data)),
                    }
                }
                Action::Fail(error) if buffer.room() != 0 => {
                    buffer.push_error(error);
                    if model.back() != Some(&Err(error)) {
                        model.push_back(Err(error));
                    }
                }
                Action::Pop(most) => {
                    let mut got = Vec::new();
                    let result = buffer.pop(most, |bytes| got.extend(bytes));
                    prop_assert_eq!(result.map(|()| got), pop_model(&mut model, most));
                }
                Action::Clear => {
                    buffer.clear();
                    model.clear();
                }
                Action::Push(_) | Action::Fail(_) => {}
            }
            prop_assert_eq!(buffer.len(), model.iter().flatten().map(Vec::len).sum::<usize>());
            prop_assert_eq!(buffer.is_empty(), model.is_empty());
            let oldest_message = match (framing, model.front()) {
                (Framing::Messages, Some(Ok(message))) => Some(message.len()),
                _ => None,
            };
            prop_assert_eq!(buffer.message_length(), oldest_message);
            prop_assert!(buffer.len() + buffer.room() <= capacity);
            // Or a read of the whole buffer's size could never be taken.
            prop_assert!(!model.is_empty() || buffer.room() == capacity);
        }
    }
}
