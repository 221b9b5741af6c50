//! What must not compile, and what must, checked for the kernel target. The code is the crate in
//! `tests/mistakes`, which says how a mistake and its expected error are written.

use std::fs;
use std::path::Path;
use std::process::Output;
use std::sync::{LazyLock, Mutex, PoisonError};

use cargo_metadata::Message;
use cargo_metadata::diagnostic::{Diagnostic, DiagnosticLevel};
use no_wdk::{Builder, Model};
use readahead_tests::workspace;

/// One `//~` comment.
struct Expected {
    name: String,
    code: String,
    text: String,
    file: String,
    /// `None` for an error inside the library.
    line: Option<usize>,
}

static EXPECTED: LazyLock<Vec<Expected>> = LazyLock::new(|| {
    let sources = fs::read_dir(workspace().join("tests/mistakes/src")).unwrap();
    sources
        .flat_map(|entry| expected_in(&entry.unwrap().path()))
        .collect()
});

fn expected_in(path: &Path) -> Vec<Expected> {
    let source = fs::read_to_string(path).unwrap();
    let lines: Vec<&str> = source.lines().map(str::trim).collect();
    let parse = |(index, line): (usize, &&str)| {
        let (name, error) = line.strip_prefix("//~ ")?.split_once(": ").unwrap();
        let (code, text) = error.split_once(' ').unwrap();
        let code_line = (index..lines.len()).find(|&at| !lines[at].starts_with("//~"));
        let (text, file, line) = match text.split_once(" @ ") {
            Some((text, file)) => (text, file, None),
            None => (text, path.file_name()?.to_str()?, Some(code_line? + 1)),
        };
        let [name, code, text, file] = [name, code, text, file].map(str::to_owned);
        Some(Expected {
            name,
            code,
            text,
            file,
            line,
        })
    };
    lines.iter().enumerate().filter_map(parse).collect()
}

fn compile(model: Model, mistake: Option<&str>) -> Output {
    // Setting up writes to the work folder, and cargo would take turns there in any case.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    // A failed assertion in a generic constant shows only once code is generated.
    let subcommand = if model == Model::Kmdf {
        "build"
    } else {
        "check"
    };
    let builder = Builder::set_up(&workspace().join("target/no-wdk"), model).unwrap();
    let mut cargo = builder
        .cargo(subcommand, &workspace().join("Cargo.toml"))
        .unwrap();
    cargo
        .args(["--package", "mistakes", "--message-format=json"])
        .env_remove("MISTAKE");
    cargo
        .envs(mistake.map(|name| ("MISTAKE", name)))
        .output()
        .unwrap()
}

/// The diagnostics of this level that point at code.
fn diagnostics(output: &Output, level: DiagnosticLevel) -> Vec<Diagnostic> {
    let messages = Message::parse_stream(output.stdout.as_slice());
    let all = messages.filter_map(|message| match message.unwrap() {
        Message::CompilerMessage(compiler) => Some(compiler.message),
        _ => None,
    });
    all.filter(|each| each.level == level && !each.spans.is_empty())
        .collect()
}

fn assert_compiles_cleanly(model: Model) {
    let output = compile(model, None);
    let found = [DiagnosticLevel::Error, DiagnosticLevel::Warning]
        .into_iter()
        .flat_map(|level| diagnostics(&output, level));
    let found: String = found.filter_map(|each| each.rendered).collect();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && found.is_empty(), "{found}{log}");
}

fn assert_refused(model: Model, mistake: &str) {
    let expected = EXPECTED.iter().find(|each| each.name == mistake).unwrap();
    let output = compile(model, Some(mistake));
    let errors = diagnostics(&output, DiagnosticLevel::Error);
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(!errors.is_empty(), "no error in the code:\n{log}");
    for error in errors {
        let shown = error.rendered.unwrap();
        assert_eq!(error.code.unwrap().code, expected.code, "{shown}");
        let mut span = error.spans.iter().find(|span| span.is_primary).unwrap();
        let words = format!("{} {}", error.message, span.label.as_deref().unwrap_or(""));
        assert!(words.contains(&expected.text), "{shown}");
        while let Some(expansion) = &span.expansion {
            span = &expansion.span;
        }
        assert!(span.file_name.ends_with(&expected.file), "{shown}");
        assert!(
            expected.line.is_none_or(|line| line == span.line_start),
            "{shown}"
        );
    }
}

#[test]
fn without_a_mistake_it_all_compiles() {
    assert_compiles_cleanly(Model::Kmdf);
}

#[test]
fn the_request_and_pool_api_type_checks_for_umdf() {
    assert_compiles_cleanly(Model::Umdf);
}

macro_rules! refused {
    ($($model:ident { $($mistake:ident)* })*) => {
        $($(
            #[test]
            fn $mistake() {
                assert_refused(Model::$model, stringify!($mistake));
            }
        )*)*

        #[test]
        fn every_mistake_has_its_test() {
            let tested = [$($(stringify!($mistake),)*)*];
            for Expected { name, .. } in EXPECTED.iter() {
                assert!(tested.contains(&name.as_str()), "{name} has no test");
            }
        }
    };
}

refused! {
    Kmdf {
        resend_without_a_reuse
        send_without_a_format
        format_from_before_the_reuse
        send_without_a_routine
        routine_from_before_the_reuse
        send_straight_after_the_reuse
        reuse_in_flight
        format_in_flight
        send_in_flight
        write_to_memory_in_flight
        read_output_after_giving_back
        complete_a_created_request
        complete_while_lent
        complete_before_the_borrower_is_reused
        use_after_completion
        complete_twice
        write_output_after_completion
        over_aligned_box
        over_aligned_device_state
        passive_in_device_state
        handle_outlives_its_device
        handle_kept_in_another_device
        passive_inside_a_lock
        passive_as_the_value_of_a_lock
        keep_an_arrival
        keep_a_proof_of_dispatch
        dispatch_twice
        queue_of_another_kind
        control_request_in_a_visit
        new_irp_for_a_delivered_request
        free_an_irp_that_is_attached
        new_irp_through_a_plain_reuse
    }
    Umdf {
        umdf_allocates_an_irp
        umdf_reuses_a_delivered_request
        umdf_sends_an_internal_control
    }
}
