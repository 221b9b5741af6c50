"""Checks with pyserial that a port which loops back keeps its data, its count and its time-outs."""

import random
import sys
import time

import serial


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        sys.exit(f"{what}: got {got!r}, wanted {wanted!r}")


def main(name: str) -> None:
    with serial.Serial(name, 115200, timeout=10, write_timeout=10) as port:
        for size in (1, 64, 1000):
            sent: bytes = random.Random(size).randbytes(size)
            port.write(sent)
            expect(f"a read of {size} bytes", port.read(size), sent)

        port.write(b"short")
        deadline: float = time.monotonic() + 10
        while port.in_waiting < 5 and time.monotonic() < deadline:
            time.sleep(0.01)
        expect("the count of waiting bytes", port.in_waiting, 5)

        port.timeout = 0.2
        expect("a read that times out", port.read(100), b"short")
        expect("a read of an idle port", port.read(1), b"")
    print(f"{name} passed")


if __name__ == "__main__":
    main(sys.argv[1])
