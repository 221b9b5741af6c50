//! A Windows machine made of a Wine prefix, the stand-in tools and the bridge driver.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use readahead_tests::workspace;

/// Nothing here takes a tenth of this unless it has hung.
const TIMEOUT: Duration = Duration::from_secs(300);
const REGISTRY: [&str; 3] = ["system.reg", "user.reg", "userdef.reg"];

/// Spaces and accents, as in many a user's folder.
pub const PACKAGES: &str = r"C:\work\Zoë Müller\pakete";
pub const CONTROL: &str = r"HKLM\SYSTEM\CurrentControlSet\Control";
pub const ENUM: &str = r"HKLM\SYSTEM\CurrentControlSet\Enum";
pub const VERSION: &str = r"HKLM\SOFTWARE\Microsoft\Windows NT\CurrentVersion";
pub const SYSTEM_CLASS: &str = "{4d36e97d-e325-11ce-bfc1-08002be10318}";

/// How a program ended. `text` is both of its streams, for messages.
pub struct Ran {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub text: String,
}

impl Ran {
    #[track_caller]
    pub fn expect(self, code: i32, words: &str) -> Self {
        let Self {
            code: got, text, ..
        } = &self;
        assert!(*got == code && text.contains(words), "exit {got}: {text}");
        self
    }
}

/// There is one prefix, so machines take turns. Each starts as if Windows had just been installed,
/// with test signing on and both packages in [`PACKAGES`].
pub struct Machine {
    _turn: File,
    answers: String,
}

fn built(name: &str) -> PathBuf {
    workspace().join("target/wine").join(name)
}

fn prefix(name: &str) -> PathBuf {
    built("prefix").join(name)
}

impl Machine {
    pub fn new() -> Self {
        assert!(
            built("bridge.sys").is_file(),
            "target/wine is missing: run the tests with `cargo xtask test`"
        );
        let turn = File::create(built("lock")).unwrap();
        turn.lock().unwrap();
        let machine = Self {
            _turn: turn,
            answers: String::new(),
        };
        // The last test may have been killed.
        machine.shut_down();
        if prefix("fresh").exists() {
            for file in REGISTRY {
                fs::copy(prefix("fresh").join(file), prefix(file)).unwrap();
            }
        } else {
            machine.create_prefix();
        }
        machine.lay_out_files();
        machine
    }

    pub fn installed() -> Self {
        let machine = Self::new();
        machine.install().expect(0, "the filter is in");
        machine.take_calls();
        machine
    }

    fn create_prefix(&self) {
        let _ = fs::remove_dir_all(prefix(""));
        fs::create_dir_all(self.file("")).unwrap();
        self.run("wineboot", &["--init"]).expect(0, "");
        self.copy_programs();
        let image = r"C:\windows\system32\bridge.sys";
        let service = ["create", "bridge", "type=", "kernel", "binpath=", image];
        self.run("sc", &service).expect(0, "");
        self.set(CONTROL, "SystemStartOptions", "REG_SZ", " TESTSIGNING");
        self.set(VERSION, "CurrentBuildNumber", "REG_SZ", "19041");
        let make = ["makecert", r"C:\certificate.cer"];
        self.run("stand-in", &make).expect(0, "");
        self.shut_down();
        fs::create_dir(prefix("staged")).unwrap();
        for file in REGISTRY {
            fs::copy(prefix(file), prefix("staged").join(file)).unwrap();
        }
        fs::rename(prefix("staged"), prefix("fresh")).unwrap();
    }

    fn copy_programs(&self) {
        let system = prefix("drive_c/windows/system32");
        let ours = "readaheadctl.exe stand-in.exe bridge.sys bridge.dll bcryptprimitives.dll";
        let tools = ["certutil.exe", "pnputil.exe", "verifier.exe"];
        let ours = ours.split(' ').map(|name| (name, name));
        for (from, to) in ours.chain(tools.map(|tool| ("stand-in.exe", tool))) {
            fs::copy(built(from), system.join(to)).unwrap();
        }
    }

    fn lay_out_files(&self) {
        self.copy_programs();
        self.published()
            .iter()
            .for_each(|inf| fs::remove_file(inf).unwrap());
        fs::remove_dir_all(self.file("")).unwrap();
        let drivers = [
            ("readahead", ".", readahead_tests::filter()),
            (
                "readahead_testdev",
                "crates/testdev",
                readahead_tests::testdev(),
            ),
        ];
        for (name, source, image) in drivers {
            let package = self.package(name);
            fs::create_dir_all(&package).unwrap();
            let file = |extension| package.join(name).with_extension(extension);
            let inx = fs::read_to_string(workspace().join(source).join("driver.inx")).unwrap();
            fs::write(file("inf"), stamp(&inx)).unwrap();
            fs::write(file("sys"), unmarked(&image)).unwrap();
            fs::write(file("cat"), "").unwrap();
            let certificate = prefix("drive_c/certificate.cer");
            fs::copy(certificate, package.join("WDRLocalTestCert.cer")).unwrap();
        }
    }

    /// A file in `C:\work`, where programs start.
    pub fn file(&self, name: &str) -> PathBuf {
        prefix("drive_c/work").join(name)
    }

    pub fn package(&self, name: &str) -> PathBuf {
        self.file(&format!("Zoë Müller/pakete/{name}_package"))
    }

    /// The `oemNN.inf` files.
    pub fn published(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(prefix("drive_c/windows/inf")).unwrap();
        let files = files.map(Result::unwrap);
        let ours = files.filter(|file| file.file_name().to_string_lossy().starts_with("oem"));
        ours.map(|file| file.path()).collect()
    }

    /// From now on the stand-ins end as this says, such as `/add-driver=3010`.
    pub fn answer(&mut self, answers: &str) -> &Self {
        self.answers = answers.into();
        self
    }

    /// Lets the stand-ins that were told to `wait` go ahead.
    pub fn stop_waiting(&self) {
        fs::write(self.file("go"), "").unwrap();
    }

    pub fn has_calls(&self) -> bool {
        fs::metadata(self.file("calls.log")).is_ok_and(|log| log.len() > 0)
    }

    /// The stand-ins' command lines since the last call, with `|` between arguments.
    pub fn take_calls(&self) -> Vec<String> {
        let log = fs::read_to_string(self.file("calls.log")).unwrap_or_default();
        fs::write(self.file("calls.log"), "").unwrap();
        log.lines().map(String::from).collect()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env("WINEPREFIX", prefix(""))
            .env("WINEDEBUG", "-all")
            // No offer to download Mono or Gecko, no debugger, and nothing added to the user's menus.
            .env(
                "WINEDLLOVERRIDES",
                "mscoree,mshtml,winedbg.exe,winemenubuilder.exe=;certutil.exe,pnputil.exe=n",
            )
            .env("LC_ALL", "C.UTF-8")
            .env("ANSWERS", &self.answers)
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_DISPLAY");
        command
    }

    /// Its output goes to files, since Wine's services would inherit a pipe and never close it.
    pub fn start(&self, program: &str, arguments: &[&str], input: Stdio) -> Child {
        // Left to itself the server stops whenever no program is running, which is a reboot. This
        // fails if it is up already.
        let mut server = self.command("wineserver");
        let server = server.arg(format!("-p{}", TIMEOUT.as_secs()));
        server
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status()
            .unwrap();
        let stream = |name| {
            let _ = fs::remove_file(built(name));
            File::create(built(name)).unwrap()
        };
        // By a bare name it would be a child of start.exe, and a signal would not reach it.
        let program = format!(r"C:\windows\system32\{program}.exe");
        (self.command("wine").arg(program).args(arguments))
            .current_dir(self.file(""))
            .stdin(input)
            .stdout(stream("stdout"))
            .stderr(stream("stderr"))
            .spawn()
            .expect("wine is missing: run the tests with `cargo xtask test`")
    }

    /// What the program that was started last has written so far.
    pub fn stdout(&self) -> Vec<u8> {
        fs::read(built("stdout")).unwrap()
    }

    pub fn finish(&self, mut child: Child) -> Ran {
        until("the program ends", || child.try_wait().unwrap().is_some());
        let stdout = self.stdout();
        let shown = &stdout[..stdout.len().min(1 << 16)];
        let text = [shown, &fs::read(built("stderr")).unwrap()].concat();
        Ran {
            code: child.wait().unwrap().code().unwrap_or(-1),
            text: String::from_utf8_lossy(&text).into(),
            stdout,
        }
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Ran {
        self.finish(self.start(program, arguments, Stdio::null()))
    }

    /// Runs `readaheadctl` with arguments that are separated by spaces.
    pub fn ctl(&self, line: &str) -> Ran {
        self.run("readaheadctl", &line.split(' ').collect::<Vec<_>>())
    }

    /// The same while another program runs, whose output is kept for [`Machine::finish`].
    pub fn ctl_beside(&self, line: &str) -> Ran {
        let streams =
            ["stdout", "stderr"].map(|name| (built(name), built(&format!("{name}.other"))));
        streams
            .iter()
            .for_each(|(from, to)| fs::rename(from, to).unwrap());
        let ran = self.ctl(line);
        streams
            .iter()
            .for_each(|(to, from)| fs::rename(from, to).unwrap());
        ran
    }

    /// A device that is in the registry alone.
    pub fn add_device(&self, id: &str, class: &str, name: &str) {
        self.set(&format!(r"{ENUM}\{id}"), "ClassGUID", "REG_SZ", class);
        self.set(&format!(r"{ENUM}\{id}"), "DeviceDesc", "REG_SZ", name);
    }

    /// With `\0` between them. Wine empties the value where Windows deletes it.
    pub fn upper_filters(&self, id: &str) -> String {
        let filters = self.get(&format!(r"{ENUM}\{id}"), "UpperFilters");
        filters
            .filter(|it| it != "REG_MULTI_SZ")
            .unwrap_or_default()
    }

    pub fn install(&self) -> Ran {
        self.run("readaheadctl", &["install", "--packages", PACKAGES])
    }

    pub fn set(&self, key: &str, name: &str, kind: &str, data: &str) {
        let arguments = ["add", key, "/v", name, "/t", kind, "/d", data, "/f"];
        self.run("reg", &arguments).expect(0, "");
    }

    /// A registry value as `reg query` shows it.
    pub fn get(&self, key: &str, name: &str) -> Option<String> {
        let ran = self.run("reg", &["query", key, "/v", name]);
        let data = ran.text.trim().rsplit("    ").next().unwrap();
        (ran.code == 0).then(|| data.into())
    }

    /// The next program boots the machine again.
    pub fn shut_down(&self) {
        for option in ["--kill", "--wait"] {
            let mut server = self.command("wineserver");
            let status = server.arg(option).stderr(Stdio::null()).status();
            status.expect("wine is missing: run the tests with `cargo xtask test`");
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.shut_down();
    }
}

#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// What stampinf does.
pub fn stamp(inx: &str) -> String {
    inx.replace("$ARCH$", "amd64")
        .replace("$KMDFVERSION$", "1.31")
        .replace("DriverVer   =", "DriverVer   = 01/01/2026,1.0.0.0")
}

/// The image with its marking section renamed, to play the part of one that the WDK built.
pub fn unmarked(image: &Path) -> Vec<u8> {
    let mut bytes = fs::read(image).unwrap();
    let at = bytes.windows(8).position(|name| name == b".simonly");
    bytes[at.unwrap()..][..8].copy_from_slice(b".renamed");
    bytes
}
