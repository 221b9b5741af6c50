//! `serialport-client calls|stall PORT FILE`. docs/clients.md says what each leaves in the file.

use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Result, bail, ensure};
use serialport::{ClearBuffer, FlowControl, SerialPort};

type Port = Box<dyn SerialPort>;
type Check = fn(&mut Port) -> Result<()>;

/// For what must come. Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(30);
const SHORT: Duration = Duration::from_millis(200);

const CHECKS: [(&str, Check); 7] = [
    ("commands and replies", commands_and_replies),
    ("bytes_to_read", bytes_to_read),
    ("read time-out", read_timeout),
    ("clear", clear),
    ("modem lines", modem_lines),
    ("flush", flush),
    ("write held by CTS", held_write),
];

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [task, name, file] = &arguments[..] else {
        bail!("usage: serialport-client calls|stall PORT FILE");
    };
    let open = || serialport::new(name, 115_200).timeout(PATIENCE).open();
    let output = match task.as_str() {
        "stall" => stall(&mut open()?)?,
        "calls" => {
            let mut lines = Vec::new();
            for (what, check) in CHECKS {
                match check(&mut open()?) {
                    Ok(()) => writeln!(lines, "{what}\tok")?,
                    Err(error) => writeln!(lines, "{what}\t{error}")?,
                }
            }
            lines
        }
        _ => bail!("there is no task {task}"),
    };
    Ok(fs::write(file, output)?)
}

fn read(port: &mut Port, length: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    port.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn stall(port: &mut Port) -> Result<Vec<u8>> {
    let mut received = read(port, 1000)?;
    for _ in 0..2 {
        thread::sleep(Duration::from_secs(1));
        received.extend(read(port, 12_000)?);
    }
    Ok(received)
}

fn commands_and_replies(port: &mut Port) -> Result<()> {
    for number in 0..20 {
        let command = format!("AT+{number}\r\n").into_bytes();
        port.write_all(&command)?;
        let reply = read(port, command.len())?;
        ensure!(reply == command, "got {reply:?}");
    }
    Ok(())
}

fn expect_waiting(port: &mut Port, expected: u32) -> Result<()> {
    let waiting = port.bytes_to_read()?;
    ensure!(waiting == expected, "{waiting} wait, not {expected}");
    Ok(())
}

fn bytes_to_read(port: &mut Port) -> Result<()> {
    port.write_all(&[7; 300])?;
    expect_waiting(port, 300)?;
    read(port, 100)?;
    expect_waiting(port, 200)?;
    let count = port.read(&mut [0; 1000])?;
    ensure!(count == 200, "read {count}");
    expect_waiting(port, 0)
}

fn read_timeout(port: &mut Port) -> Result<()> {
    port.set_timeout(SHORT)?;
    let start = Instant::now();
    let ended = port.read(&mut [0]).map_err(|error| error.kind());
    ensure!(ended == Err(ErrorKind::TimedOut), "ended with {ended:?}");
    ensure!(start.elapsed() >= SHORT, "ended early");
    Ok(())
}

fn clear(port: &mut Port) -> Result<()> {
    port.write_all(b"stale")?;
    port.clear(ClearBuffer::Input)?;
    port.write_all(b"fresh")?;
    let got = read(port, 5)?;
    ensure!(got == b"fresh", "got {got:?}");
    Ok(())
}

fn modem_lines(port: &mut Port) -> Result<()> {
    for (rts, dtr) in [(true, false), (false, true)] {
        port.write_request_to_send(rts)?;
        port.write_data_terminal_ready(dtr)?;
        let got = (port.read_clear_to_send()?, port.read_data_set_ready()?);
        ensure!(got == (rts, dtr), "CTS and DSR are {got:?}");
    }
    Ok(())
}

fn flush(port: &mut Port) -> Result<()> {
    port.write_all(&[7; 1000])?;
    port.flush()?;
    ensure!(port.bytes_to_write()? == 0, "bytes are unsent");
    expect_waiting(port, 1000)
}

fn held_write(port: &mut Port) -> Result<()> {
    port.set_flow_control(FlowControl::Hardware)?;
    port.write_request_to_send(false)?;
    port.set_timeout(SHORT)?;
    let held = port.write(b"held").map_err(|error| error.kind());
    ensure!(
        matches!(held, Ok(0) | Err(ErrorKind::TimedOut)),
        "ended with {held:?}"
    );
    expect_waiting(port, 0)
}
