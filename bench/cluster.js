import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { startRedis } from '../test/support/redis.js'
import { processorTimeOf, scoped, startNode, startSignalbox } from './brokers.js'
import { openHttp } from './http-client.js'
import { printTable, whole } from './measure.js'
import { encodeSized } from './mqtt-client.js'
import { obedientDevice, times } from './workloads.js'

/* Open loops at fixed rates. All devices are on the first node, and whoever is `far` is on the second. */

const DEVICES = 500
const CALLERS = 100
const MESSAGE_RATE = 5000
const COMMAND_RATE = 500
const WARM_UP_MS = 2000
const MEASURE_MS = 2500
const READING = Buffer.from('{"temperature":21.5,"humidity":40,"battery":97,"linkquality":120}')

/** Each sets a load up, and resolves with its rate and with the function that sends item `n`. */
function messages({ isFar, clean, isState }) {
  return async (scope, { nodes, devices }, onDone) => {
    const stem = `load/${randomUUID().slice(0, 5)}`
    const topicOf = (n) => (isState ? `default/devices/d${n}/telemetry` : `${stem}/${n}`)
    const topics = devices.map((_, n) => encodeSized(topicOf(n)))
    const login = { clientId: stem, username: 'admin', password: nodes[0].settings.adminToken, clean }
    const application = await nodes[isFar ? 1 : 0].device(scope, 0, login)
    await application.subscribe(isState ? 'default/devices/+/telemetry' : `${stem}/#`, 1)
    application.onMessage = onDone
    return { rate: MESSAGE_RATE, send: (n) => devices[n % DEVICES].publish(topics[n % DEVICES], READING, 1) }
  }
}

function commands({ isFar }) {
  return async (scope, { nodes }, onDone) => {
    const callers = await times(CALLERS, () => openHttp(nodes[isFar ? 1 : 0].ports.http))
    const turns = callers.map(() => Promise.resolve())
    scope.teardown(() => callers.map((caller) => caller.close()))
    const call = async (n) => {
      const path = `/devices/d${n % DEVICES}/commands/config?wait=30`
      const reply = await callers[n % CALLERS].request('POST', path, '{"reportInterval":60,"mode":"balanced"}')
      if (!reply.includes('"status":"completed","timestamp"')) throw new Error(`A command did not complete: ${reply}`)
      onDone()
    }
    const send = (n) => {
      turns[n % CALLERS] = turns[n % CALLERS].then(() => call(n))
    }
    return { rate: COMMAND_RATE, send }
  }
}

const WORKLOADS = [
  ['Message, subscriber on the same node', messages, {}],
  ['Message, subscriber on the second node', messages, { isFar: true }],
  ['Message to a persistent session on the second node', messages, { isFar: true, clean: false }],
  ["Telemetry that is kept as the device's state", messages, { isState: true }],
  ["Command, sent to the device's node", commands, {}],
  ['Command, sent to the second node', commands, { isFar: true }],
]

/** Microseconds of processor time for each item: of each node, and then of Redis. */
async function costOf(scope, cluster, workload) {
  const counts = { sent: 0, done: 0 }
  const { rate, send } = await workload(scope, cluster, () => counts.done++)
  const processes = [...cluster.nodes.map(({ child }) => child), { pid: cluster.redis.pid() }]
  const read = () => ({ done: counts.done, times: processes.map((child) => processorTimeOf({ child })) })
  const start = performance.now()
  const timer = setInterval(() => {
    // A machine that cannot keep the rate is not given more than a tenth of a second's work ahead.
    const due = Math.min(((performance.now() - start) / 1000) * rate, counts.done + rate / 10)
    while (counts.sent < due) send(counts.sent++)
  }, 1)
  await sleep(WARM_UP_MS)
  const before = read()
  await sleep(MEASURE_MS)
  const after = read()
  clearInterval(timer)
  for (let waits = 0; counts.done < counts.sent; waits++) {
    if (waits === 500) throw new Error(`Only ${counts.done} of ${counts.sent} were done`)
    await sleep(20)
  }
  const done = after.done - before.done
  return { rate: (done * 1000) / MEASURE_MS, costs: after.times.map((time, n) => (time - before.times[n]) / done) }
}

async function startCluster(scope, size) {
  const redis = await startRedis(scope)
  const settings = { redisUrl: redis.url, cluster: size > 0 }
  const nodes = [await startSignalbox(scope, { settings, devices: DEVICES })]
  nodes.push(...(await times(Math.max(size - 1, 0), () => startNode(scope, settings))))
  const devices = []
  while (devices.length < DEVICES)
    devices.push(...(await times(100, (n) => obedientDevice(scope, nodes[0], devices.length + n))))
  return { redis, nodes, devices }
}

export async function cluster(_scope, { only }) {
  const rows = new Map(WORKLOADS.map(([name]) => [name, []]))
  const figure = (cost) => (cost === undefined ? '' : cost < 10 ? cost.toFixed(1) : whole(cost))
  for (const size of [0, 1, 2, 4]) {
    await scoped(async (outer) => {
      const running = await startCluster(outer, size)
      for (const [name, workload, options] of WORKLOADS) {
        if (!only.test(name) || (options.isFar && size < 2)) continue
        const { rate, costs } = await scoped((scope) => costOf(scope, running, workload(options)))
        const redis = costs.pop()
        const [first, second, ...rest] = costs
        const others = rest.length > 0 ? Math.max(...rest) : undefined
        rows.get(name).push([name, size || 'lone', whole(rate), ...[first, second, others, redis].map(figure)])
      }
    })
  }
  const heading = ['µs of processor time for each', 'Nodes', 'A second', 'First node', 'Second', 'Each other', 'Redis']
  printTable([heading, ...[...rows.values()].flat()])
}
