//! The object manager's names for devices, and the symbolic links to them.

use std::rc::Rc;

use super::node::Node;
use super::security::{Caller, Security};
use crate::cells::{Counter, List};
use crate::module::Module;
use crate::status::NtResult;
use crate::{Status, verifier};

/// The spellings of the directory that holds the names which applications open.
const LINK_DIRECTORIES: [&str; 6] = [
    r"\dosdevices\global\",
    r"\dosdevices\",
    r"\global??\",
    r"\??\",
    r"\\.\",
    r"\\?\",
];

#[derive(Clone)]
struct NamedDevice {
    name: String,
    node: Rc<Node>,
    security: Security,
}

/// A link holds a name and not a device, so it can outlive its device or find a later one.
#[derive(Clone)]
struct Link {
    name: String,
    target: String,
    creator: &'static Module,
}

#[derive(Default)]
pub struct Names {
    devices: List<NamedDevice>,
    links: List<Link>,
    last_generated: Counter,
}

fn canonical(name: &str) -> String {
    let name = name.to_lowercase();
    LINK_DIRECTORIES
        .iter()
        .find_map(|directory| name.strip_prefix(directory))
        .map_or_else(|| name.clone(), |leaf| format!(r"\??\{leaf}"))
}

fn same(left: &str, right: &str) -> bool {
    canonical(left) == canonical(right)
}

impl Names {
    /// A name like those that the I/O manager makes up.
    pub fn generate(&self) -> String {
        format!(r"\Device\{:08x}", self.last_generated.add(1))
    }

    /// Fails as the object manager does for a name that cannot be created.
    pub fn check_free(&self, name: &str) -> NtResult {
        Status::OBJECT_PATH_SYNTAX_BAD.unless(name.starts_with('\\'))?;
        let is_taken = self.devices.any(|device| same(&device.name, name))
            || self.links.any(|link| same(&link.name, name));
        Status::OBJECT_NAME_COLLISION.unless(!is_taken)
    }

    pub fn add_device(&self, name: &str, node: &Rc<Node>, security: Security) {
        self.devices.push(NamedDevice {
            name: name.to_owned(),
            node: node.clone(),
            security,
        });
    }

    pub fn remove_device(&self, name: &str, node: &Rc<Node>) {
        self.devices
            .remove_first(|device| device.name == name && Rc::ptr_eq(&device.node, node));
    }

    pub fn add_link(&self, creator: &'static Module, name: &str, target: &str) -> NtResult {
        self.check_free(name)?;
        self.links.push(Link {
            name: name.to_owned(),
            target: target.to_owned(),
            creator,
        });
        Ok(())
    }

    /// Returns whether there was such a link.
    pub fn remove_link(&self, name: &str) -> bool {
        self.links
            .remove_first(|link| same(&link.name, name))
            .is_some()
    }

    /// A link that is left would make the driver's next load fail.
    pub fn report_leaks(&self, module: &Module) {
        for link in self.links.to_vec() {
            if link.creator.is(module) {
                verifier::leak(module, format!("the symbolic link {}", link.name));
            }
        }
    }

    pub fn links(&self) -> Vec<String> {
        let links = self.links.to_vec();
        links.into_iter().map(|link| link.name).collect()
    }

    /// The stack behind a device's name or a link, if `caller` may open it.
    pub fn resolve(&self, name: &str, caller: Caller) -> NtResult<Rc<Node>> {
        let link = self.links.find(|link| same(&link.name, name));
        let name = link.as_ref().map_or(name, |link| &link.target);
        let device = self
            .devices
            .find(|device| same(&device.name, name))
            .ok_or(Status::OBJECT_NAME_NOT_FOUND)?;
        Status::ACCESS_DENIED.unless(device.security.admits(caller))?;
        Ok(device.node)
    }
}
