import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Command } from 'commander'
import { scratchFolder } from '../../support/folders.js'
import { freePort } from '../../support/ports.js'
import { ADMIN, ServerUnderTest } from '../../support/server.js'

export { mosquittoMissing } from '../../cli/mosquitto-support.js'

/** A Mosquitto that can be stopped and started again. SIGTERM saves its sessions; SIGKILL takes it back to the last saving. */
export async function restartableMosquitto(t, options = '') {
  const [port, folder] = [await freePort(), scratchFolder()]
  const config = join(folder, 'mosquitto.conf')
  const lines = [
    ...[`user ${userInfo().username}`, 'allow_anonymous true', 'max_queued_messages 0', 'set_tcp_nodelay true'],
    ...['persistence true', `persistence_location ${folder}/`, `listener ${port} 127.0.0.1`, options, ''],
  ]
  writeFileSync(config, lines.join('\n'))
  const broker = Object.assign(new ServerUnderTest(), { ports: { mqtt: port }, address: `mqtt://127.0.0.1:${port}` })
  let child
  broker.start = () =>
    new Promise((resolve, reject) => {
      child = spawn(process.env.MOSQUITTO ?? 'mosquitto', ['-c', config], { stdio: ['ignore', 'ignore', 'pipe'] })
      broker.output = ''
      broker.exited = once(child, 'exit')
      broker.exited.then(() => reject(new Error(`Mosquitto ended: ${broker.output}`)), reject)
      child.stderr.on('data', (text) => {
        broker.output += text
        if (/version \S+ running/.test(broker.output)) resolve(broker)
      })
    })
  broker.kill = async (signal = 'SIGKILL') => {
    child.kill(signal)
    await broker.exited
    broker.dropClients()
  }
  t.teardown(() => broker.kill())
  return broker.start()
}

/** Asks until the bridge fits, and lets a fake clock's back-off pass meanwhile. */
export async function bridgeWhen(server, name, fits) {
  for (const deadline = Date.now() + 20_000; ; await sleep(25)) {
    const bridge = await server.ok('GET', `/bridges/${name}`)
    if (fits(bridge)) return bridge
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${fits}: ${JSON.stringify(bridge)}`)
    if (bridge.status === 'connecting') await server.clock?.advance(500)
  }
}

export const isConnected = ({ status }) => status === 'connected'
export const isAway = ({ status, lastError }) => status === 'connecting' && lastError !== null

export async function addBridge(server, bridge) {
  await server.ok('POST', '/bridges', bridge)
  return bridgeWhen(server, bridge.name, isConnected)
}

export function numbers(count, from = 0) {
  return Array.from({ length: count }, (_, index) => String(from + index))
}

export function publishAll(client, topic, texts, qos = 1) {
  return Promise.all(texts.map((text) => client.publish(topic, text, { qos })))
}

/** The texts that come before `end`. */
export async function textsUntilEnd(client, filter) {
  const texts = []
  for (let next = await client.take(filter); next.text !== 'end'; next = await client.take(filter))
    texts.push(next.text)
  return texts
}

/** Runs a command in this process, and resolves with what it prints. */
export async function runCommand(add, server, ...args) {
  const program = new Command()
  const lines = []
  const { log } = console
  add(program)
  console.log = (line) => lines.push(line)
  try {
    await program.parseAsync([...args, '--url', server.url, '--token', ADMIN.token], { from: 'user' })
  } finally {
    console.log = log
  }
  return args.includes('--json') ? JSON.parse(lines.join('\n')) : lines.join('\n')
}
