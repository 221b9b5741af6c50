// @ts-check
// node_client.js calls|stall PORT FILE. docs/clients.md says what each leaves in the file.

const assert = require('node:assert/strict')
const { once } = require('node:events')
const { writeFileSync } = require('node:fs')
const { promisify } = require('node:util')
const { SerialPort, ReadlineParser } = require('serialport')

const [task, path, file] = process.argv.slice(2)

/**
 * Calls a method of the port that takes a callback.
 * @type {(port: SerialPort, method: keyof SerialPort, ...parameters: unknown[]) => Promise<any>}
 */
const call = (port, method, ...parameters) => promisify(port[method]).call(port, ...parameters)

/** @type {(port: SerialPort, length: number) => Promise<Buffer>} */
const read = async (port, length) => {
  let bytes = Buffer.alloc(0)
  while (bytes.length < length) {
    const more = port.read()
    if (more === null) {
      await once(port, 'readable')
    } else {
      bytes = Buffer.concat([bytes, more])
    }
  }
  port.unshift(bytes.subarray(length))
  return bytes.subarray(0, length)
}

/** @type {(port: SerialPort) => Promise<Buffer>} */
const stall = async port => {
  const received = [await read(port, 1000)]
  for (let stalls = 0; stalls < 2; stalls++) {
    // Blocks the event loop, as a long computation would.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000)
    received.push(await read(port, 12000))
  }
  return Buffer.concat(received)
}

/**
 * In order, on one open port. The library's reading thread can outlive a close, and would take bytes
 * from the next port that got the same handle.
 * @type {Record<string, (port: SerialPort) => Promise<void>>}
 */
const checks = {
  'flush, and a reply before the first read': async port => {
    await call(port, 'write', 'stale')
    await call(port, 'flush')
    await call(port, 'write', 'fresh')
    assert.equal(String(await read(port, 5)), 'fresh')
  },
  'every byte value': async port => {
    const bytes = Buffer.from(Array.from({ length: 4000 }, (_, index) => index % 256))
    port.write(bytes)
    assert.ok(bytes.equals(await read(port, bytes.length)))
  },
  'modem lines': async port => {
    for (const [rts, dtr] of [[true, false], [false, true]]) {
      await call(port, 'set', { rts, dtr })
      const { cts, dsr, dcd } = await call(port, 'get')
      assert.deepEqual([cts, dsr, dcd], [rts, dtr, dtr])
    }
  },
  'a new baud rate, and drain': async port => {
    await call(port, 'update', { baudRate: 9600 })
    port.write('slowly')
    await call(port, 'drain')
    assert.equal(String(await read(port, 6)), 'slowly')
  },
  'commands and replies': async port => {
    const lines = port.pipe(new ReadlineParser())
    for (let number = 0; number < 20; number++) {
      port.write(`AT+${number}\n`)
      assert.deepEqual(await once(lines, 'data'), [`AT+${number}`])
    }
  },
  'close while reading': async port => {
    await new Promise(resolve => setTimeout(resolve, 100))
    await call(port, 'close')
  },
}

/** @type {(port: SerialPort) => Promise<string>} */
const calls = async port => {
  let lines = ''
  for (const [what, check] of Object.entries(checks)) {
    console.log(what)
    const outcome = await check(port).then(() => 'ok', error => JSON.stringify(error.message))
    lines += `${what}\t${outcome}\n`
  }
  return lines
}

/** @type {() => Promise<never>} */
const main = async () => {
  const port = new SerialPort({ path, baudRate: 115200, autoOpen: false })
  await call(port, 'open')
  writeFileSync(file, await (task === 'stall' ? stall : calls)(port))
  // A reading thread would keep the process alive.
  process.exit(0)
}

main()
