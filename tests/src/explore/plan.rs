//! What a seed stands for.

use std::time::Duration;

use fastrand::Rng;
use kmdf_sim::{CLOCK_TICK, Config, Schedule};
use readahead_protocol::filter::{
    BUFFER_SIZE, FRAMING, POOL_SIZE, PROFILE, Profile, READ_SIZE, WRITE_RETRIES,
};
use readahead_protocol::testdev::{self, Behaviour, REPORT_SIZE};

use crate::rig::{Value, choice, ms};

/// A scenario and its schedule.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The CPUs and the scheduler.
    pub config: Config,
    /// Ordinary timers wait for a multiple of this. Zero for exact timers.
    pub clock_tick: Duration,
    /// One or two devices, under one copy of the filter.
    pub devices: Vec<DevicePlan>,
}

/// What the framework fails at for the filter, once the device has started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// It refuses to format a pool read, after this many.
    Format(u64),
    /// It has no memory for an arriving request, and uses those that the queue has reserved.
    RequestObjects,
}

/// One device stack, and what is done to it.
#[derive(Clone, Debug)]
pub struct DevicePlan {
    /// What is under the filter.
    pub below: Below,
    /// The filter's settings, and the test device's behaviours.
    pub values: Vec<Value>,
    /// The first start fails, and the device is removed and added again.
    pub fails_first_start: bool,
    /// Threads that each open a handle, read and close it, and then the next.
    pub clients: Vec<Vec<Session>>,
    /// What happens to the device meanwhile.
    pub events: Vec<Event>,
    /// What a thread that never reads does meanwhile.
    pub errands: Vec<Errand>,
    /// Only with one device, since the simulator's faults go by driver.
    pub shortage: Option<Shortage>,
}

/// The device under the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Below {
    /// `readahead_testdev.sys`
    TestDevice,
    /// A model that completes on several CPUs at once, and has a stream for each handle.
    Wild(Temper),
}

/// How a wild device tends to behave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Temper {
    /// Direct I/O, and not buffered.
    pub direct: bool,
    /// Of every 8 reads, how many complete on the thread that has the data.
    pub inline_eighths: u64,
    /// Of every 8 reads, how many end with no data although there is some.
    pub fault_eighths: u64,
    /// Of every 8 cancels, how many it is slow to act on.
    pub deaf_eighths: u64,
    /// It hands back a file's reads at that file's cleanup.
    pub sweeps_at_cleanup: bool,
    /// A stream's bytes are all there at once, and do not trickle in.
    pub has_all_at_once: bool,
}

/// The life of one handle.
#[derive(Clone, Copy, Debug)]
pub struct Session {
    /// The bytes that the device has for it.
    pub length: usize,
    /// It closes once it has this many, with reads pending.
    pub leaves_after: Option<usize>,
    /// The room in each of its reads.
    pub read_length: usize,
    /// How it issues them.
    pub style: Style,
    /// How many cancels another thread aims at them.
    pub cancels: u32,
    /// Once it has this many bytes, it purges what has been received.
    pub purges_after: Option<usize>,
    /// The test device's data is written through a second handle.
    pub writes_apart: bool,
}

/// How a client issues reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// It keeps this many pending.
    Overlapped(usize),
    /// Each from the completion of the last.
    Chained,
}

/// Something that Plug and Play or the power manager does. The last three end the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The system sleeps and resumes.
    Sleep,
    /// The device powers down and up by itself.
    Idle,
    /// A stop and a start.
    Rebalance,
    /// A query-stop that is called off.
    CancelledStop,
    /// A query-remove that is called off.
    CancelledRemove,
    /// A stop, a start that fails, and the surprise removal that follows.
    FailedRestart,
    /// A surprise removal.
    Unplug,
    /// An orderly removal, as soon as no handle is open.
    Eject,
}

impl Event {
    /// Those that the device survives.
    pub const PASSING: [Self; 5] = [
        Self::Sleep,
        Self::Idle,
        Self::Rebalance,
        Self::CancelledStop,
        Self::CancelledRemove,
    ];
    /// Those that it does not.
    pub const FINAL: [Self; 3] = [Self::FailedRestart, Self::Unplug, Self::Eject];
}

/// A request from a handle that does not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// The filter's statistics.
    Statistics,
    /// A purge that aborts reads and discards nothing.
    AbortReads,
}

impl Plan {
    /// The plan of `seed`.
    pub fn new(seed: u64) -> Self {
        let dice = &mut Rng::with_seed(seed);
        let count = if dice.u32(..8) == 0 { 2 } else { 1 };
        let mut devices: Vec<_> = (0..count).map(|_| DevicePlan::new(dice)).collect();
        if count == 1 && dice.u32(..4) == 0 {
            let format = Shortage::Format(dice.u64(..12));
            devices[0].shortage = Some(pick(dice, &[format, Shortage::RequestObjects]));
        }
        let pct = Schedule::Pct {
            depth: dice.u32(2..=12),
            steps: pick(dice, &[1000, 2000, 4000]) * count,
        };
        let config = Config {
            seed,
            cpus: dice.usize(2..=4),
            schedule: pick(dice, &[Schedule::Random, pct]),
            kmdf_verifier: true,
            hang_after: ms(20_000),
            max_steps: Some(2_000_000),
            time_jitter: ms(dice.u64(..=2)),
            ..Config::default()
        };
        Self {
            config,
            clock_tick: pick(dice, &[Duration::ZERO, CLOCK_TICK]),
            devices,
        }
    }
}

impl DevicePlan {
    fn new(dice: &mut Rng) -> Self {
        let mut plan = Self {
            below: Below::TestDevice,
            values: Vec::new(),
            fails_first_start: dice.u32(..16) == 0,
            clients: Vec::new(),
            events: several(dice, 2, |dice| pick(dice, &Event::PASSING[..])),
            errands: Vec::new(),
            shortage: None,
        };
        if dice.u32(..4) == 0 {
            plan.events.push(pick(dice, &Event::FINAL));
        }
        if dice.u32(..3) == 0 {
            plan.choose_behaviours(dice);
        } else {
            plan.below = Below::Wild(Temper::new(dice));
        }
        let least_read = if plan.has_personality("hid") {
            REPORT_SIZE
        } else {
            1
        };
        let read_size = pick(dice, &[4, 16, 16, 64]).max(least_read as u32);
        plan.values.extend([
            (POOL_SIZE.name, pick(dice, &[1, 2, 2, 3, 3, 4, 4, 8, 20])),
            (READ_SIZE.name, read_size),
            (BUFFER_SIZE.name, read_size * pick(dice, &[1, 1, 2, 3, 16])),
            (FRAMING.name, u32::from(dice.u32(..4) == 0)),
            (WRITE_RETRIES.name, pick(dice, &[0, 0, 1, 3])),
        ]);
        if plan.has_personality("hid") && dice.bool() {
            plan.values.push((PROFILE.name, Profile::Hid as u32));
        }
        let unit = plan
            .value(testdev::CHUNK)
            .map_or(read_size, |chunk| chunk.min(read_size));
        let clients = match plan.below {
            Below::TestDevice => 1,
            Below::Wild(_) => pick(dice, &[1, 1, 1, 2, 2, 3]),
        };
        for _ in 0..clients {
            let count = pick(dice, &[1, 1, 2]);
            let mut session = || plan.session(dice, unit as usize, least_read, clients == 1);
            let sessions = (0..count).map(|_| session()).collect();
            plan.clients.push(sessions);
        }
        if plan.below != Below::TestDevice && dice.bool() {
            let errands = [Errand::Statistics, Errand::AbortReads];
            plan.errands = several(dice, 2, |dice| pick(dice, &errands));
        }
        plan
    }

    fn choose_behaviours(&mut self, dice: &mut Rng) {
        let numbers: [(Behaviour, &[u32]); 9] = [
            (testdev::CHUNK, &[1, 3, 10]),
            (testdev::FAIL_EVERY, &[2, 3, 7]),
            (testdev::EMPTY_EVERY, &[2, 4, 5]),
            (testdev::CANCEL_EVERY, &[2, 5, 6]),
            (testdev::BUSY_EVERY, &[2, 3]),
            (testdev::CANCEL_DELAY_MS, &[1, 3, 30]),
            (testdev::NEEDS_FILE, &[1]),
            (testdev::LATENCY_MS, &[1, 2]),
            (testdev::RATE, &[16_000]),
        ];
        for (behaviour, values) in numbers {
            if dice.u32(..6) == 0 {
                (self.values).push((behaviour.setting.name, pick(dice, values)));
            }
        }
        // A generator's FIFO holds all that a session reads, so nothing is lost to an overrun.
        let fifo = match self.value(testdev::RATE) {
            Some(_) => 1024,
            None => pick(dice, &[16, 100, 1024]),
        };
        let personality = pick(dice, &["plain", "plain", "plain", "serial", "hid"]);
        self.values.extend([
            (testdev::FIFO.setting.name, fifo),
            choice(testdev::COMPLETE, pick(dice, testdev::COMPLETE.words)),
            choice(testdev::IO, pick(dice, testdev::IO.words)),
            choice(testdev::PERSONALITY, personality),
        ]);
    }

    fn session(&self, dice: &mut Rng, unit: usize, least_read: usize, is_alone: bool) -> Session {
        let length = dice.usize(1..=6 * unit);
        let overlapped = Style::Overlapped(dice.usize(2..=4));
        // A purge empties the buffer whoever asks, so a second client could not check its bytes.
        let may_purge = is_alone && self.below != Below::TestDevice;
        Session {
            length,
            leaves_after: (dice.u32(..3) == 0).then(|| dice.usize(..length)),
            read_length: pick(dice, &[unit.div_ceil(2), unit + 1, 5 * unit]).max(least_read),
            style: pick(dice, &[Style::Overlapped(1), overlapped, Style::Chained]),
            cancels: pick(dice, &[0, 0, 1, 3]),
            purges_after: (may_purge && dice.u32(..5) == 0).then(|| dice.usize(..length)),
            writes_apart: !self.has_personality("serial") && dice.u32(..4) == 0,
        }
    }

    fn named(&self, name: &str) -> Option<u32> {
        let found = self.values.iter().find(|(known, _)| *known == name);
        found.map(|&(_, value)| value)
    }

    /// The value that is set for a behaviour of the test device.
    pub fn value(&self, behaviour: Behaviour) -> Option<u32> {
        self.named(behaviour.setting.name)
    }

    pub(super) fn has_personality(&self, word: &str) -> bool {
        self.values.contains(&choice(testdev::PERSONALITY, word))
    }

    pub(super) fn pool_size(&self) -> usize {
        self.named(POOL_SIZE.name).unwrap_or(POOL_SIZE.default) as usize
    }

    pub(super) fn refuses_a_format(&self) -> bool {
        matches!(self.shortage, Some(Shortage::Format(_)))
    }

    pub(super) fn has_framing(&self) -> bool {
        self.named(FRAMING.name) == Some(1)
    }
}

impl Temper {
    fn new(dice: &mut Rng) -> Self {
        Self {
            direct: dice.u32(..4) == 0,
            inline_eighths: pick(dice, &[0, 2, 6, 8]),
            fault_eighths: pick(dice, &[0, 0, 1, 3]),
            deaf_eighths: pick(dice, &[0, 0, 2, 8]),
            sweeps_at_cleanup: dice.bool(),
            has_all_at_once: dice.bool(),
        }
    }
}

fn pick<T: Copy>(dice: &mut Rng, choices: &[T]) -> T {
    choices[dice.usize(..choices.len())]
}

fn several<T>(dice: &mut Rng, most: usize, mut one: impl FnMut(&mut Rng) -> T) -> Vec<T> {
    (0..dice.usize(..=most)).map(|_| one(dice)).collect()
}
