//! `--timeline` and `--trace`.

use std::fs;

use readahead_tests::workspace;

use crate::support::{Scratch, noise, pipe, run};

/// The picture's texts, and the classes of its shapes.
fn contents(svg: &str) -> Vec<String> {
    let picture = roxmltree::Document::parse(svg).expect("the picture is well-formed");
    let parts = picture
        .descendants()
        .filter_map(|node| match node.tag_name().name() {
            "text" => node.text(),
            // The legend's are above this.
            "path"
                if node
                    .prev_siblings()
                    .any(|node| node.text() == Some("client")) =>
            {
                node.attribute("class")
            }
            _ => None,
        });
    parts.map(str::to_owned).collect()
}

#[test]
fn the_picture_has_a_lane_for_each_request_and_shows_the_events() {
    let scratch = Scratch::new();
    let options = "--timeline t.svg --set PoolSize=3 --event sleep@20k --event rebalance@60k \
                   --event unplug@190k";
    run(&mut scratch.pipe(options, &noise(200_000))).assert_failed(1, &["unplugged"]);
    let parts = contents(&scratch.read("t.svg"));
    let times = |part: &str| parts.iter().filter(|found| *found == part).count();
    for once in [
        "request 3",
        "fill",
        "asleep (D3)",
        "stopped (rebalance)",
        "unplugged",
    ] {
        assert_eq!(times(once), 1, "{once} in {parts:?}");
    }
    assert_eq!((times("reused"), times("request 4")), (3 + 1, 0));
}

#[test]
fn the_picture_of_a_stall_shows_the_buffer_taking_it() {
    let scratch = Scratch::new();
    run(&mut scratch.ctl("--sim bench --only stall --timeline t.svg")).text();
    let parts = contents(&scratch.read("t.svg"));
    assert!(parts.contains(&"client stalls with the pool: 0 bytes lost".to_owned()));
    let peak = peaks(&parts)[0];
    assert!((495_000..=505_000).contains(&peak), "{peak}");
}

/// The peaks that the picture's charts are labelled with, from the top.
fn peaks(parts: &[String]) -> Vec<u64> {
    let labels = parts.iter().filter_map(|part| part.strip_suffix(" B"));
    let number = |label: &str| label.replace(',', "").parse().unwrap();
    labels.map(number).collect()
}

#[test]
fn the_picture_of_a_com_port_draws_the_bytes_that_are_lost() {
    let scratch = Scratch::new();
    let command = "--sim bench --only serial --json --set BufferSize=64k --timeline t.svg";
    let results = run(&mut scratch.ctl(command)).json();
    let parts = contents(&scratch.read("t.svg"));
    let times = |part: &str| parts.iter().filter(|found| *found == part).count();
    // The chart and its label. The filter's own control requests have no lane.
    assert_eq!(
        (times("lost"), times("request 8"), times("request 9")),
        (2, 1, 0)
    );
    let [held, lost] = peaks(&parts)[..] else {
        panic!("{parts:?}");
    };
    assert_eq!(results["serial"]["bytes_lost"]["without_pool"], lost);
    assert!((60_000..=(64 + 32) << 10).contains(&held), "{held}");
}

#[test]
fn a_picture_with_no_loss_has_no_chart_of_it() {
    let scratch = Scratch::new();
    run(&mut scratch.ctl("--sim bench --only serial --setup-comm 1m --timeline t.svg")).text();
    assert!(!contents(&scratch.read("t.svg")).contains(&"lost".to_owned()));
}

#[test]
fn the_picture_in_the_manual_is_that_of_a_fresh_run() {
    let scratch = Scratch::new();
    run(&mut scratch.ctl("--sim bench --only serial --timeline t.svg")).text();
    let published = fs::read_to_string(workspace().join("docs/stall.svg")).unwrap();
    assert!(
        published.lines().eq(scratch.read("t.svg").lines()),
        "run `cargo xtask demo`, copy target/demo/stall.svg to docs, and compare its figures with \
         those in the README and docs/performance.md"
    );
}

#[test]
fn the_picture_stays_small_however_long_the_run() {
    for (options, length) in [("", 0), ("", 8 << 20), ("--set PoolSize=256", 8 << 20)] {
        let scratch = Scratch::new();
        let ran = run(&mut scratch.pipe(&format!("--timeline t.svg {options}"), &noise(length)));
        assert_eq!(ran.code, Some(0), "{}", ran.stderr);
        let svg = scratch.read("t.svg");
        assert!(svg.len() < 600_000 && !svg.contains("NaN"), "{}", svg.len());
        assert!(contents(&svg).contains(&"buffer".to_owned()));
    }
}

#[test]
fn the_trace_shows_a_reuse_cycle_and_keeps_out_of_the_data() {
    let (ran, _) = pipe("--trace --set PoolSize=1", b"data");
    assert_eq!(ran.text(), "data");
    let mut lines = ran.stderr.lines();
    for call in [
        "CompletionRoutine",
        "WdfRequestReuse",
        "WdfIoTargetFormatRequestForRead",
        "WdfRequestSetCompletionRoutine",
        "WdfRequestSend",
    ] {
        assert!(
            lines.any(|line| line.contains(call)),
            "no {call} in:\n{}",
            ran.stderr
        );
    }
}
