import { ADMIN } from '../support/server.js'

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index)

export const texts = (messages) => messages.map(({ text }) => text)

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
