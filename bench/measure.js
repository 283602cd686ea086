import { setTimeout as sleep } from 'node:timers/promises'
import { scoped } from './brokers.js'

export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 3)
const WARM_UP_MS = 700
const MEASURE_MS = 2000

export function percentile(values, share) {
  return Float64Array.from(values).sort()[Math.ceil(values.length * share) - 1]
}

export const median = (values) => percentile(values, 0.5)

/** Each broker's readings. They take turns within each round, so that a slow minute of the machine falls on all alike. */
export async function readingsInTurn(brokers, measure) {
  const readings = brokers.map(() => [])
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, broker] of brokers.entries()) {
      readings[index].push(await scoped((scope) => measure(scope, broker)))
      // The ends of its connections must not count against the next.
      await sleep(400)
    }
  }
  return readings
}

/** The same for a `measure` that starts its own server, and gives several figures: the median of each. */
export async function mediansInTurn(servers, measure) {
  const readings = await readingsInTurn(servers, (_scope, server) => measure(server))
  return readings.map((rounds) => rounds[0].map((_, at) => median(rounds.map((figures) => figures[at]))))
}

/** The first two brokers are Mosquitto's. The cells are its better median, and each other broker's with its ratio to that. */
export async function cellsAgainstMosquitto(brokers, best, measure) {
  const [first, second, ...others] = (await readingsInTurn(brokers, measure)).map(median)
  const theirs = best(first, second)
  return [whole(theirs), ...others.flatMap((reading) => [whole(reading), (reading / theirs).toFixed(2)])]
}

/** Counts what a closed loop finishes, and how long each took. */
export class Meter {
  isRunning = true
  count = 0
  #latencies = []

  /** `startedAt` is from `performance.now()`; without it the item is only counted. */
  done(startedAt) {
    this.count++
    if (startedAt !== undefined) this.#latencies.push(performance.now() - startedAt)
  }

  async read(ms = MEASURE_MS) {
    await sleep(WARM_UP_MS)
    const [count, start] = [this.count, performance.now()]
    this.#latencies = []
    await sleep(ms)
    const rate = ((this.count - count) / (performance.now() - start)) * 1000
    const reading = { rate, p50: median(this.#latencies), p99: percentile(this.#latencies, 0.99) }
    this.isRunning = false
    // What is still in flight must not spill into the next run.
    await sleep(200)
    return reading
  }
}

export function printTable(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column]).length)))
  const lines = rows.map((row) => `| ${row.map((cell, column) => String(cell).padEnd(widths[column])).join(' | ')} |`)
  console.log(
    [lines[0], `|${widths.map((width) => '-'.repeat(width + 2)).join('|')}|`, ...lines.slice(1), ''].join('\n'),
  )
}

export const whole = (number) => Math.round(number).toLocaleString('en')
export const millis = (ms) => ms.toFixed(ms < 1 ? 2 : ms < 100 ? 1 : 0)
