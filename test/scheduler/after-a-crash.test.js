import { once } from 'node:events'
import mqtt from 'mqtt'
import t from 'tap'
import { freePort } from '../support/ports.js'
import { eachStore } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'

const operation = {
  friendlyName: 'Run Neopolitan Update',
  module: 'neopolitan',
  options: { say: 'Hello world!', speed: 'fast', wrap: false },
}

t.jobs = 2

eachStore(
  t,
  'an operation scheduled before a SIGKILL reaches a device on mqtts, and not before its time',
  async (t, start) => {
    const server = await start({ settings: { mqttsPort: await freePort() } })
    await server.addDevice({ id: 'hubble', dialect: 'neo' })
    const {
      certificatePem: cert,
      privateKeyPem: key,
      caPem: ca,
    } = await server.ok('POST', '/devices/hubble/certificate', {})
    const url = `mqtts://127.0.0.1:${server.ports.mqtts}`
    const device = await mqtt.connectAsync(url, {
      clientId: 'hubble',
      clean: false,
      cert,
      key,
      ca,
      reconnectPeriod: 100,
    })
    t.teardown(() => device.endAsync(true))
    device.on('error', () => {})
    const arrival = new Promise((resolve) => {
      device.once('message', (topic, payload) => resolve({ topic, payload, at: Date.now() }))
    })
    await device.subscribeAsync('cmd/neo/hubble/req', { qos: 1 })
    // neo devices subscribe again at each connection.
    device.on('connect', () => device.subscribe({ 'cmd/neo/hubble/req': { qos: 1 }, resubscribe: true }))

    const app = await server.watch('/cmd/neo/schedule/res')
    const executeAt = new Date(Date.now() + 4000).toISOString()
    const request = { responseTopic: '/cmd/neo/schedule/res', publishTopic: 'cmd/neo/hubble/req', executeAt, operation }
    app.fire('cmd/neo/schedule/req', request)
    const { json: reply } = await app.take()
    t.match(reply, { success: true, executeAt })

    await Promise.all([once(device, 'close').catch(() => {}), server.crashAndRestart()])
    const { topic, payload, at } = await arrival
    t.equal(topic, 'cmd/neo/hubble/req')
    t.equal(payload.toString(), JSON.stringify(operation))
    t.ok(at >= Date.parse(executeAt), `it came ${at - Date.parse(executeAt)} ms after its time`)
    t.match(await server.ok('GET', `/schedules/${reply.scheduleID}/runs`), [{ dueAt: executeAt, outcome: 'ran' }])
  },
  startServerProcess,
)
