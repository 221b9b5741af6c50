//! Holds one client to one expectation, without the filter and with it.

use std::fmt::Debug;

use kmdf_sim::Sim;

use super::{Bench, Conditions, Device};
use crate::rig::Value;

type Play<'a, T> = Box<dyn Fn(&Conditions, bool) -> T + 'a>;

/// What a client sees under each of [`Conditions::all`]. The runs with no filter are checked
/// first: a failure that says `the model` is a fault of the case or of the scripted device.
#[must_use = "nothing runs until there is an expectation"]
pub struct Seen<'a, T>(Play<'a, T>);

impl<'a, T: Debug> Seen<'a, T> {
    /// `scenario` above `device`. The filter, where there is one, has these `settings`.
    pub fn of<D: Device>(
        settings: &'a [Value],
        device: impl Fn(Sim) -> D + 'a,
        scenario: impl Fn(&Bench, D) -> T + 'a,
    ) -> Self {
        Self(Box::new(move |conditions, is_filtered| {
            // The harness shows this only for a case that fails, where it names the run.
            let side = if is_filtered { "with" } else { "without" };
            println!("{side} the filter: {conditions}");
            let outcome = conditions.run(is_filtered.then_some(settings), &device, &scenario);
            outcome.expect_clean()
        }))
    }

    /// It works with no filter, so it must work with one.
    #[track_caller]
    pub fn still(&self, works: impl Fn(&T) -> bool) {
        self.check(true, works);
    }

    /// It fails with no filter, and is what the filter is for.
    #[track_caller]
    pub fn cured(&self, works: impl Fn(&T) -> bool) {
        self.check(false, works);
    }

    #[track_caller]
    fn check(&self, works_without: bool, works: impl Fn(&T) -> bool) {
        let runs = Vec::from_iter(Conditions::all().map(|it| (self.0(&it, false), it)));
        for (without, conditions) in &runs {
            let is_as_expected = works(without) == works_without;
            assert!(is_as_expected, "the model ({conditions}): {without:?}");
        }
        for (without, conditions) in &runs {
            let with = self.0(conditions, true);
            assert!(
                works(&with),
                "{conditions}\n   with the filter: {with:?}\nwithout the filter: {without:?}"
            );
        }
    }
}
