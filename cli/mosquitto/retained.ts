import { randomBytes } from 'node:crypto'
import type { IClientOptions, IPublishPacket, MqttClient } from 'mqtt'
import type { RetainedImport } from '../../api/routes/import.js'
import { messageOf, SetupError } from '../../common/errors.js'
import { userPropertyList } from '../../common/message-properties.js'
import { checkLoginIn, ENCODING_HINT } from '../client/login-url.js'

/** Within the 1,000 messages that Mosquitto queues for one client by default. */
const BATCH = 800
const QUIET_ROUND_TRIPS = 3
const ASK_AGAIN_MS = 500

function optionsOf(typed: string): IClientOptions {
  checkLoginIn(typed)
  const text = typed.includes('://') ? typed : `mqtt://${typed}`
  try {
    const { protocol, hostname, port, pathname, username, password } = new URL(text)
    const scheme = protocol.slice(0, -1)
    if (scheme !== 'mqtt' && scheme !== 'mqtts' && scheme !== 'ws' && scheme !== 'wss') throw new Error(scheme)
    return {
      protocol: scheme,
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port) || { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 }[scheme],
      ...(scheme.startsWith('ws') && { path: pathname }),
      ...(username && { username: decodeURIComponent(username), password: decodeURIComponent(password) }),
    }
  } catch {
    throw new SetupError(`--retained-from must be like mqtt://name:password@host:1883. ${ENCODING_HINT}`)
  }
}

async function open(options: IClientOptions): Promise<MqttClient> {
  const { connectAsync } = await import('mqtt')
  const shared = { ...options, clientId: `signalbox-${randomBytes(4).toString('hex')}`, reconnectPeriod: 0 }
  // Only MQTT 5 tells when a message expires. An older broker refuses it with code 1.
  return connectAsync('', { ...shared, protocolVersion: 5, properties: { receiveMaximum: BATCH } }, false).catch(
    (error) => (error.code === 1 || error.code === 0x84 ? connectAsync('', shared, false) : Promise.reject(error)),
  )
}

/** A broker answers in order. With a full queue, Mosquitto drops its answers too, so this asks until one comes. */
async function roundTrip(client: MqttClient): Promise<void> {
  let timer: NodeJS.Timeout | undefined
  await new Promise((resolve, reject) => {
    const ask = (): void => void client.unsubscribeAsync('signalbox/round-trip').then(resolve, reject)
    timer = setInterval(ask, ASK_AGAIN_MS).unref()
    ask()
  }).finally(() => clearInterval(timer))
}

/** MQTT does not mark the last retained message, so this reads until `expected` have come, or no more do. */
async function retainedOn(
  client: MqttClient,
  filters: string[],
  qos: 0 | 2,
  expected?: number,
): Promise<IPublishPacket[]> {
  const packets: IPublishPacket[] = []
  const hear = (_topic: string, _payload: Buffer, packet: IPublishPacket): void => {
    if (packet.retain) packets.push(packet)
  }
  client.on('message', hear)
  await client.subscribeAsync(filters, { qos })
  for (let quiet = 0; quiet < QUIET_ROUND_TRIPS && packets.length !== expected; ) {
    const before = packets.length
    await roundTrip(client)
    quiet = packets.length === before ? quiet + 1 : 0
  }
  await client.unsubscribeAsync(filters)
  client.off('message', hear)
  return packets
}

/** Mosquitto silently drops the end of what does not fit. So one topic is asked for again, after all the others. */
async function listAll(client: MqttClient): Promise<IPublishPacket[]> {
  const [marker] = await retainedOn(client, ['#'], 0)
  if (!marker) return []
  const packets = await retainedOn(client, ['#', marker.topic], 0)
  if (packets.filter(({ topic }) => topic === marker.topic).length === 2) return packets
  throw new Error('it dropped some. Give it "max_queued_messages 0", reload it, and try again')
}

/** Far fewer fit in Mosquitto's queue at a higher QoS, so the list comes at QoS 0, and then each one's own QoS. */
async function collect(client: MqttClient): Promise<IPublishPacket[]> {
  const found = new Map((await listAll(client)).map((packet) => [packet.topic, packet]))
  const topics = [...found.keys()]
  for (let start = 0; start < topics.length; start += BATCH) {
    const batch = topics.slice(start, start + BATCH)
    for (const packet of await retainedOn(client, batch, 2, batch.length)) found.set(packet.topic, packet)
  }
  return [...found.values()]
}

function importOf({ topic, payload, qos, properties }: IPublishPacket): RetainedImport {
  const { payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic } = properties ?? {}
  return {
    ...{ topic, qos, payload: Buffer.from(payload).toString('base64') },
    properties: properties && {
      ...{ payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic },
      correlationData: properties.correlationData?.toString('base64'),
      userProperties: properties.userProperties && userPropertyList(properties.userProperties),
    },
  }
}

/** The retained messages that a login may read on a running broker, but for those under `$`. */
export async function fetchRetained(url: string): Promise<RetainedImport[]> {
  const options = optionsOf(url)
  let client: MqttClient | undefined
  try {
    const connected = await open(options)
    client = connected
    const lost = new Promise<never>((_, reject) => {
      connected.on('error', reject).on('close', () => reject(new Error('the connection was lost')))
    })
    return (await Promise.race([collect(connected), lost])).map(importOf)
  } catch (error) {
    const cause = messageOf(error) || 'no connection'
    throw new SetupError(
      `Cannot read retained messages from ${options.host}:${options.port}: ${cause}. Nothing was imported`,
    )
  } finally {
    client?.end(true)
  }
}
