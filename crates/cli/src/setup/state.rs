//! What the setup commands know of a machine.

use serde::{Deserialize, Serialize};

use super::inf::{Inf, Role};

/// Root makes a test signature valid, and TrustedPublisher takes away the prompt.
pub const STORES: [&str; 2] = ["Root", "TrustedPublisher"];

#[derive(Default)]
pub struct State {
    /// What earlier runs did.
    pub record: Record,
    /// The instance IDs of the devices that have the test device's hardware ID.
    pub devices: Vec<String>,
    /// Of those that `detach` has something to undo on, plugged in or not.
    pub attached: Vec<String>,
    /// Of those that have the filter from an extension INF.
    pub extended: Vec<String>,
    /// Where else the registry names the filter.
    pub foreign_mentions: Vec<String>,
    /// Every third-party package in the driver store.
    pub published: Vec<Published>,
    /// Every certificate in the [`STORES`].
    pub trusted: Vec<Trust>,
    /// Those of the values for KMDF's verifier that exist.
    pub values: Vec<(Place, u32)>,
    /// The files that Driver Verifier is set to check from the next boot.
    pub verified_next_boot: Vec<String>,
    /// Whether it is checking both of our drivers now.
    pub verifier_active: bool,
    /// Whether `verify` has armed it since Windows started.
    pub armed_this_boot: bool,
}

impl State {
    pub fn value(&self, place: &Place) -> Option<u32> {
        let found = self.values.iter().find(|(known, _)| known == place);
        found.map(|&(_, value)| value)
    }

    pub fn is_published(&self, digest: &str) -> bool {
        self.published
            .iter()
            .any(|package| package.digest == digest)
    }

    /// The packages of this kind that `install` added, the newest first.
    pub fn ours(&self, role: Role) -> impl Iterator<Item = &Published> {
        self.record.packages.iter().rev().flat_map(move |digest| {
            let published = self.published.iter();
            published.filter(move |package| package.digest == *digest && package.inf.role == role)
        })
    }

    pub fn has_our_device(&self) -> bool {
        let mut devices = self.devices.iter();
        devices.any(|id| id.eq_ignore_ascii_case(super::OUR_DEVICE))
    }
}

/// What is ours to undo. It is stored before each change, so a run that is cut short loses nothing.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// Certificates that were not trusted before. Other projects sign with the same one.
    pub trusted: Vec<Trust>,
    /// The digests of the INFs that we added, oldest first. Windows reuses `oemNN.inf` names.
    pub packages: Vec<String>,
    /// Registry values that we set, each with what it was before.
    pub replaced: Vec<(Place, Option<u32>)>,
    /// Whether we have started to arm Driver Verifier.
    pub verifier_changed: bool,
    /// What it is armed with, once that has succeeded.
    pub checks: Option<Checks>,
}

/// A package in the driver store.
pub struct Published {
    /// `oemNN.inf`.
    pub name: String,
    /// The [`digest`] of that file, which is a copy of the package's INF.
    pub digest: String,
    pub inf: Inf,
}

/// A certificate in one of the machine's stores.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Trust {
    pub store: String,
    pub thumbprint: String,
}

impl Trust {
    pub fn new(store: &str, thumbprint: &str) -> Self {
        Self {
            store: store.into(),
            thumbprint: thumbprint.to_ascii_uppercase(),
        }
    }
}

/// A registry value under `HKEY_LOCAL_MACHINE`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub key: String,
    pub name: String,
}

/// What Driver Verifier is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Checks {
    Standard,
    ForcedPending,
    LowResources,
}

/// SHA-1 in hexadecimal. For a certificate, this is what Windows calls its thumbprint.
pub fn digest(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}
