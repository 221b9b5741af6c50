//! A Wine prefix with one COM port, which the bridge serves from the two `.sys` files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::workspace::target;

/// Wine gives the first names to the host's own ports, which no client here may open.
const PORT: &str = "COM99";
/// Nothing here takes a third of this unless it has hung.
const TIMEOUT: Duration = Duration::from_secs(180);
const SERVICE: &str = r"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Services\bridge";
/// Larger than all that the far end sends in [`TIMEOUT`], so the filter never fills because the
/// host was slow.
const BUFFER_SIZE: u32 = 4 << 20;
const SERIAL_PERSONALITY: u32 = 1;

/// What is on the port.
#[derive(Clone, Copy)]
pub struct Setup {
    pub has_filter: bool,
    /// The bytes a second that the far end sends, or 0 for a loopback.
    pub rate: u32,
}

/// What one client left behind.
pub struct Run {
    pub output: Vec<u8>,
    /// The drivers' own counts, such as `device.overrun_bytes` and `filter.bytes_read`.
    pub counts: BTreeMap<String, u64>,
}

pub struct Machine {
    prefix: PathBuf,
    _turn: File,
}

impl Machine {
    /// `programs` becomes `C:\clients`.
    pub fn new(programs: &Path) -> Result<Self> {
        let turn = File::create(target("clients/lock"))?;
        turn.lock()?;
        let machine = Self {
            prefix: target("clients/prefix"),
            _turn: turn,
        };
        // The last run may have been killed.
        machine.shut_down()?;
        if !machine.prefix.join("ready").exists() {
            machine.create_prefix()?;
        }
        for name in ["bridge.sys", "bridge.dll", "bcryptprimitives.dll"] {
            fs::copy(
                target("wine").join(name),
                machine.drive("windows/system32").join(name),
            )?;
        }
        for name in ["readahead.sys", "readahead_testdev.sys"] {
            fs::copy(target("dist").join(name), machine.drive(name))?;
        }
        let _ = fs::remove_file(machine.drive("clients"));
        machine.link(programs)?;
        Ok(machine)
    }

    #[cfg(unix)]
    fn link(&self, programs: &Path) -> Result<()> {
        Ok(std::os::unix::fs::symlink(programs, self.drive("clients"))?)
    }

    #[cfg(not(unix))]
    fn link(&self, _: &Path) -> Result<()> {
        bail!("the clients run under Wine, so on Linux")
    }

    fn drive(&self, name: &str) -> PathBuf {
        self.prefix.join("drive_c").join(name)
    }

    fn work(&self, name: &str) -> PathBuf {
        self.drive("work").join(name)
    }

    fn create_prefix(&self) -> Result<()> {
        eprintln!("Creating a Wine prefix");
        let _ = fs::remove_dir_all(&self.prefix);
        fs::create_dir_all(self.work(""))?;
        self.wine(&["wineboot", "--init"])?;
        // node refuses to start on anything older.
        self.wine(&[
            "reg",
            "add",
            r"HKCU\Software\Wine",
            "/v",
            "Version",
            "/d",
            "win10",
            "/f",
        ])?;
        let image = r"C:\windows\system32\bridge.sys";
        self.wine(&[
            "sc", "create", "bridge", "type=", "kernel", "binpath=", image,
        ])?;
        self.shut_down()?;
        Ok(fs::write(self.prefix.join("ready"), "")?)
    }

    /// Boots with a new port, runs `CLIENT PORT FILE`, and removes the port again. It fails unless
    /// the client ends well and the simulator has seen no violation and no leak.
    pub fn run(&self, client: &str, setup: Setup) -> Result<Run> {
        fs::remove_dir_all(self.work(""))?;
        fs::create_dir(self.work(""))?;
        let ran = self.run_on_port(client, setup);
        self.shut_down()?;
        let read = |name: &str| fs::read_to_string(self.work(name)).unwrap_or_default();
        let log = read("bridge.log");
        ensure!(
            log.is_empty() || log.starts_with("clean "),
            "the simulator reports: {log}"
        );
        ran.with_context(|| format!("it printed:\n{}\nand then", read("printed").trim_end()))?;
        let counts = read("counts");
        let pairs = counts.lines().filter_map(|line| line.split_once(' '));
        let counts = pairs.map(|(name, value)| Ok((name.to_owned(), value.parse()?)));
        Ok(Run {
            output: fs::read(self.work("output")).context("it left no output")?,
            counts: counts.collect::<Result<_>>()?,
        })
    }

    fn run_on_port(&self, client: &str, setup: Setup) -> Result<()> {
        // Left to itself the server stops whenever no program is running, which is a reboot.
        let mut server = self.command("wineserver");
        no_wdk::run(server.arg(format!("-p{}", TIMEOUT.as_secs())))?;
        fs::write(self.work("port.reg"), registry(setup))?;
        self.wine(&["reg", "import", "port.reg"])?;
        let hosts_port = self.prefix.join("dosdevices").join(PORT.to_lowercase());
        ensure!(
            !hosts_port.is_symlink(),
            "Wine has given {PORT} to one of the host's ports"
        );
        self.wine(&["sc", "start", "bridge"])
            .with_context(|| format!("the bridge cannot serve {PORT}"))?;
        // Python and node each dislike one kind of Unix stream, and both accept a file of cmd's.
        self.wine(&[
            "cmd",
            "/c",
            &format!("{client} {PORT} output >printed 2>&1"),
        ])?;
        self.wine(&["sc", "stop", "bridge"])?;
        let log = self.work("bridge.log");
        let is_removed = || Ok(fs::read(&log).is_ok_and(|text| text.ends_with(b"\n")));
        ensure!(wait_until(is_removed)?, "the port was never removed");
        Ok(())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env("WINEPREFIX", &self.prefix)
            .env("WINEDEBUG", "-all")
            // No offer to download Mono or Gecko, no debugger, and nothing added to the user's menus.
            .env(
                "WINEDLLOVERRIDES",
                "mscoree,mshtml,winedbg.exe,winemenubuilder.exe=",
            )
            .env("LC_ALL", "C.UTF-8")
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_DISPLAY")
            // Wine's services would inherit a pipe and never close it.
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command
    }

    fn wine(&self, arguments: &[&str]) -> Result<()> {
        let mut wine = self.command("wine");
        let mut child = wine
            .args(arguments)
            .current_dir(self.work(""))
            .spawn()
            .context("cannot start wine")?;
        let line = arguments.join(" ");
        if !wait_until(|| Ok(child.try_wait()?.is_some()))? {
            child.kill()?;
            bail!("`{line}` has hung");
        }
        let status = child.wait()?;
        ensure!(status.success(), "`{line}` failed ({status})");
        Ok(())
    }

    /// Ends every program of this prefix, and no other.
    fn shut_down(&self) -> Result<()> {
        for option in ["--kill", "--wait"] {
            // Both fail if the server is not running.
            self.command("wineserver")
                .arg(option)
                .status()
                .context("cannot start wineserver")?;
        }
        Ok(())
    }
}

/// Says whether `condition` came true in time.
fn wait_until(mut condition: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !condition()? {
        if start.elapsed() > TIMEOUT {
            return Ok(false);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}

/// The key from which the bridge starts, as a `.reg` file.
fn registry(Setup { has_filter, rate }: Setup) -> String {
    let filter = if has_filter {
        r#""C:\\readahead.sys""#
    } else {
        "-"
    };
    format!(
        r#"REGEDIT4

[{SERVICE}\Port]
"BridgeFunction"="C:\\readahead_testdev.sys"
"BridgeFilter"={filter}
"BridgeCounts"="C:\\work\\counts"
"PortName"="{PORT}"
"Personality"=dword:{SERIAL_PERSONALITY:08x}
"Rate"=dword:{rate:08x}
"BufferSize"=dword:{BUFFER_SIZE:08x}
"#
    )
}
