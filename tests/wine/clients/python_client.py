"""python_client.py tests|stall PORT FILE. docs/clients.md says what each leaves in the file."""

import importlib
import sys
import time
import unittest
from collections.abc import Iterator
from pathlib import Path

PYSERIAL: Path = Path(__file__).parent / "pyserial"
sys.path[:0] = [str(PYSERIAL / "test"), str(PYSERIAL)]

import serial  # noqa: E402

MODULES: list[str] = [
    "test",
    "test_advanced",
    "test_readline",
    "test_high_load",
    "test_iolib",
    "test_threaded",
    "test_cancel",
]

# These give the machine about a second to wake a thread, so a busy one can fail them.
TIMED: tuple[str, ...] = ("test.Test_MoreTimeouts.", "test_threaded.", "test_cancel.")
TRIES: int = 4


def cases(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        if isinstance(test, unittest.TestSuite):
            yield from cases(test)
        else:
            yield test


def outcome(case: unittest.TestCase) -> str:
    result = unittest.TestResult()
    case.run(result)
    problems = result.errors + result.failures + result.skipped
    if not problems:
        return "ok"
    print(problems[0][1], flush=True)
    return problems[0][1].splitlines()[-1]


def tests(port: str) -> bytes:
    lines: list[str] = []
    for name in MODULES:
        module = importlib.import_module(name)
        # What each module does with a name on its command line.
        module.PORT = port
        for case in cases(unittest.defaultTestLoader.loadTestsFromModule(module)):
            print(case.id(), flush=True)
            for _ in range(TRIES if case.id().startswith(TIMED) else 1):
                if (ended := outcome(case)) == "ok":
                    break
            lines.append(f"{case.id()}\t{ended}\n")
    return "".join(lines).encode()


def stall(name: str) -> bytes:
    with serial.Serial(name, 115200) as port:
        received: bytes = port.read(1000)
        for _ in range(2):
            time.sleep(1)
            received += port.read(12000)
    return received


if __name__ == "__main__":
    task, port_name, file = sys.argv[1:]
    Path(file).write_bytes({"tests": tests, "stall": stall}[task](port_name))
