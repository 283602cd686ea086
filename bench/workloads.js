import { randomUUID } from 'node:crypto'
import { openHttp } from './http-client.js'
import { encodeSized } from './mqtt-client.js'

/* Closed loops: each starts its load, and keeps it up for as long as the meter runs. */

const PAYLOAD_BYTES = 128
const DEVICES = 100
/** Reading the clock for every message would slow the load itself. */
const TIME_EVERY = 16

export const MOST_CLIENTS = 201

export function times(count, make) {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)))
}

/** Publishers, each with its own subscribers, keep `window` messages in flight. */
export function flow({ pairs = 20, fan = 1, qos = 0, clean = true, window = 20 }) {
  return async (scope, broker, meter) => {
    const run = randomUUID().slice(0, 5)
    const starts = await times(pairs, async (pair) => {
      const name = `load/${run}/${pair}`
      const [topic, payload] = [encodeSized(name), Buffer.alloc(PAYLOAD_BYTES)]
      const first = pair * (fan + 1)
      const publisher = await broker.device(scope, first)
      let [sent, arrived] = [0, 0]
      const send = () => {
        payload.writeDoubleBE(sent++ % TIME_EVERY === 0 ? performance.now() : 0)
        if (meter.isRunning) publisher.publish(topic, payload, qos)
      }
      await times(fan, async (index) => {
        const subscriber = await broker.device(scope, first + 1 + index, { clean })
        await subscriber.subscribe(name, qos)
        subscriber.onMessage = (bytes, start) => {
          meter.done(bytes.readDoubleBE(start) || undefined)
          if (++arrived % fan === 0) send()
        }
      })
      return send
    })
    for (const send of starts) for (let count = 0; count < window; count++) send()
  }
}

/** Untracked request and reply at QoS 1, from one application to many devices, one in flight each. */
export async function requestAndReply(scope, broker, meter) {
  const app = await broker.device(scope, DEVICES)
  await app.subscribe('load/+/res', 1)
  const asks = await times(DEVICES, async (index) => {
    const [request, reply] = ['req', 'res'].map((end) => encodeSized(`load/${index}/${end}`))
    const payload = Buffer.alloc(PAYLOAD_BYTES, index)
    const device = await broker.device(scope, index)
    await device.subscribe(`load/${index}/req`, 1)
    device.onMessage = (bytes, start, end) => device.publish(reply, bytes.subarray(start, end), 1)
    return () => {
      payload.writeDoubleBE(performance.now(), 1)
      if (meter.isRunning) app.publish(request, payload, 1)
    }
  })
  app.onMessage = (bytes, start) => {
    meter.done(bytes.readDoubleBE(start + 1))
    asks[bytes[start]]()
  }
  for (const ask of asks) ask()
}

/** Each device reports, waits for `accepted`, and reports again. */
export async function shadowUpdates(scope, server, meter) {
  const starts = await times(DEVICES, async (index) => {
    const name = `$aws/things/d${index}/shadow/update`
    const topic = encodeSized(name)
    const device = await server.device(scope, index)
    await device.subscribe(`${name}/accepted`, 1)
    let [count, sentAt] = [0, 0]
    const report = () => {
      sentAt = performance.now()
      if (meter.isRunning)
        device.publish(topic, Buffer.from(`{"state":{"reported":{"count":${count++},"mode":"balanced"}}}`), 1)
    }
    device.onMessage = () => {
      meter.done(sentAt)
      report()
    }
    return report
  })
  for (const report of starts) report()
}

/** A deiot device that acknowledges each command and reports success, both at QoS 1. */
export async function obedientDevice(scope, server, index, onCommand = () => {}) {
  const stem = `default/devices/d${index}/commands`
  const [ack, response] = [encodeSized(`${stem}/ack`), encodeSized(`${stem}/response`)]
  const device = await server.device(scope, index)
  await device.subscribe(`${stem}/#`, 1)
  device.onMessage = (bytes, start, end) => {
    const command = JSON.parse(bytes.toString('utf8', start, end))
    onCommand(command)
    device.publish(ack, Buffer.from(`{"commandId":"${command.commandId}","status":"received"}`), 1)
    device.publish(
      response,
      Buffer.from(`{"commandId":"${command.commandId}","status":"success","data":{"ok":true}}`),
      1,
    )
  }
  return device
}

/** For each device, a POST that waits for `completed`, and then the next. */
export async function trackedCommands(scope, server, meter, pause) {
  const connections = await times(DEVICES, async (index) => {
    await obedientDevice(scope, server, index)
    return openHttp(server.ports.http)
  })
  const loops = connections.map(async (http, index) => {
    while (meter.isRunning) {
      const sentAt = performance.now()
      const reply = await http.request(
        'POST',
        `/devices/d${index}/commands/config?wait=30`,
        '{"reportInterval":60,"mode":"balanced"}',
      )
      if (!reply.includes('"status":"completed","timestamp"')) throw new Error(`A command did not complete: ${reply}`)
      meter.done(sentAt)
      if (pause) await pause()
    }
    http.close()
  })
  scope.teardown(() => Promise.all(loops))
}
