import { setTimeout as sleep } from 'node:timers/promises'
import { answer, Bench } from '../router/commands/bench.js'
import { startServerProcess } from '../support/server-process.js'

/** Two nodes as processes. The first is the leader. */
export async function startProcesses(t, redisUrl) {
  const start = () => startServerProcess(t, { settings: { redisUrl, cluster: true } })
  return [await start(), await start()]
}

export const WILLS = 'default/devices/+/telemetry/will'

export const willOf = ({ id }) => ({ topic: `default/devices/${id}/telemetry/will`, payload: id, qos: 1 })

/** Connects a device that completes each command. */
export async function obey(node, device) {
  const client = await new Bench(node).listen(device, { clientId: device.id, will: willOf(device) })
  const complete = ({ json }) => answer(client, { ...json, deviceId: device.id }, 'response', 'success').catch(() => {})
  client.received.forEach(complete)
  return client.on('publish', complete)
}

/**
 * Repeats each step until the test ends or `stop` is called. `acknowledged` has, for each step, what it returned
 * whenever it succeeded.
 */
export function startTraffic(t, steps) {
  let isOn = true
  const acknowledged = steps.map(() => [])
  const loops = steps.map(async (step, index) => {
    for (let count = 0; isOn; count++) {
      await step(count).then(
        (result) => acknowledged[index].push(result),
        () => sleep(50),
      )
      await sleep(25)
    }
  })
  const stop = () => {
    isOn = false
    return Promise.all(loops)
  }
  t.teardown(stop)
  return { acknowledged, stop }
}

/** Like the bench's `until`, for what takes many seconds. Resolves with the milliseconds since `start`. */
export async function timeUntil(start, holds) {
  while (!(await holds())) {
    if (performance.now() - start > 30_000) throw new Error(`Gave up waiting for ${holds}`)
    await sleep(50)
  }
  return Math.round(performance.now() - start)
}
