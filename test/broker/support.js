import { ApiClient } from '../../dist/common/api-client.js'
import { decodeBackup } from '../../dist/persistence/backup/file-format.js'
import { ADMIN } from '../support/server.js'

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index)

export const texts = (messages) => messages.map(({ text }) => text)

/** The login of an MQTT 5 session that outlasts its connection by so many seconds. */
export const lasting = (seconds, more) => ({
  protocolVersion: 5,
  properties: { sessionExpiryInterval: seconds, ...more },
})

/** Of one that is sent a message only when the test has acknowledged the last. */
export const ONE_AT_A_TIME = { ...lasting(3600, { receiveMaximum: 1 }), autoAck: false }

/** Takes all that the server has for the client so far. */
export async function drain(client) {
  await client.sync()
  return client.received.splice(0)
}

/** Takes the messages before the first one with this text. */
export async function takeUntil(client, text) {
  const taken = []
  for (let message = await client.take(); message.text !== text; message = await client.take()) taken.push(message)
  return taken
}

/** Sends all that `send` writes in one piece, so that the server reads it in one turn. */
export function together(client, send) {
  client.socket.cork()
  const result = send()
  client.socket.uncork()
  return result
}

export function resume(server, clientId, options) {
  return server.connect({ clientId, clean: false, ...options })
}

/** Leaves a persistent session behind that has subscribed. */
export async function leaveSession(server, clientId, filters, { qos = 1, as = ADMIN } = {}) {
  const client = await resume(server, clientId, { as })
  const granted = await client.subscribe(filters, qos)
  await client.end()
  return granted
}

/** All entries in a running server's store whose keys start with `prefix`. */
export async function storedUnder(server, prefix) {
  const response = await new ApiClient({ url: server.url, token: ADMIN.token }).open('GET', '/backup')
  const entries = []
  for await (const page of (await decodeBackup(response)).pages) entries.push(...page)
  return entries.filter(({ key }) => key.startsWith(prefix))
}

export const bytesOf = (entries) => entries.reduce((sum, { key, value }) => sum + key.length + value.length, 0)

/** How often `/metrics` says that something was dropped for a reason. */
export async function dropsOf(server, reason) {
  const metrics = await server.ok('GET', '/metrics')
  return Number(new RegExp(`signalbox_drops_total\\{reason="${reason}"\\} (\\d+)`).exec(metrics)?.[1] ?? 0)
}
