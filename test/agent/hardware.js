import { execFileSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'
import { fileWith } from './support.js'

export const needsCompiler = {
  skip: process.platform === 'linux' ? programMissing('gcc') : 'THIS IS NOT LINUX, so the drivers were NOT TESTED',
}

/** What a C program with the kernel's headers and this body writes. */
export function outputOfC(body) {
  const headers = ['stddef.h', 'stdio.h', 'linux/gpio.h', 'linux/spi/spidev.h'].map((name) => `#include <${name}>\n`)
  const source = fileWith(`${headers.join('')}int main(void) {\n${body}\n}\n`, 'main.c')
  execFileSync('gcc', ['-o', `${source}.out`, source])
  return execFileSync(`${source}.out`)
}

let library

/** The path of fake-kernel.c as a shared library. */
export function fakeKernel() {
  if (library) return library
  library = join(scratchFolder(), 'fake-kernel.so')
  execFileSync('gcc', ['-shared', '-fPIC', '-o', library, fileURLToPath(new URL('fake-kernel.c', import.meta.url))])
  return library
}

/** A folder in place of /dev. */
export function devFolder(files) {
  const folder = scratchFolder()
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text)
  return folder
}

export function callsTo(device) {
  return readFileSync(`${device}.calls`, 'utf8').trim().split('\n').map(JSON.parse)
}

/** Events as the kernel lays them out. Each of `edges` is RISING or FALLING. */
export function edgeEvents(edges) {
  const events = edges.map((edge) => `{ .timestamp_ns = 1, .id = GPIO_V2_LINE_EVENT_${edge}_EDGE, .seqno = 1 }`)
  return outputOfC(`struct gpio_v2_line_event all[] = { ${events} }; fwrite(all, sizeof all, 1, stdout);`)
}

// In nanoseconds, from the WS2812B's data sheet. The reset is that of its later versions.
const ZERO = { high: [250, 550], low: [700, 1000] }
const ONE = { high: [650, 950], low: [300, 600] }
const RESET = 280_000

/** Reads the wire as the LEDs would: the frames, each a list of three-byte values. Throws on a pulse out of time. */
export function framesOnWire(bytes, hz) {
  const bits = [...bytes].map((byte) => byte.toString(2).padStart(8, '0')).join('')
  const nanoseconds = (run) => Math.round((run.length * 1e9) / hz)
  const within = (run, [least, most]) => nanoseconds(run) >= least && nanoseconds(run) <= most
  if (nanoseconds(/^0*/.exec(bits)[0]) < RESET) throw new Error('No reset before the first bit')
  const frames = []
  let pending = ''
  for (const [, high, low] of bits.matchAll(/(1+)(0*)/g)) {
    const isLast = nanoseconds(low) >= RESET
    const bit = [ZERO, ONE].findIndex((shape) => within(high, shape.high) && (isLast || within(low, shape.low)))
    if (bit < 0) throw new Error(`A pulse of ${nanoseconds(high)} ns high and ${nanoseconds(low)} ns low`)
    pending += bit
    if (!isLast) continue
    frames.push(pending.match(/.{24}/g).map((value) => Number.parseInt(value, 2)))
    pending = ''
  }
  if (pending) throw new Error('No reset after the last bit')
  return frames
}
