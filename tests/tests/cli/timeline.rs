//! `--timeline` and `--trace`.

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
    let peak = parts
        .iter()
        .find_map(|part| part.strip_suffix(" B"))
        .unwrap();
    let peak: u32 = peak.replace(',', "").parse().unwrap();
    assert!((495_000..=505_000).contains(&peak), "{peak}");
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
