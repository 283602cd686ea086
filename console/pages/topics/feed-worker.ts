import mqtt, { type MqttClient } from 'mqtt'
import { MOST_TOPICS, type Order, type Report, type Sample, type TopicNews } from './feed-protocol'

/* Reads MQTT away from the page's thread, and holds each topic's newest messages until the page asks for them. */

const MOST_BYTES = 16 * 1024
const MOST_SAMPLES = 4
const TOPICS_A_REPORT = 2000
const NOT_AUTHORIZED = 0x87
const FIRST_REFUSAL = 0x80
/** Subscription identifiers. */
const STORED = 1
const LIVE = 2

const waiting = new Map<string, TopicNews>()
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
let isOverflowing = false
let client: MqttClient | undefined

const report = (message: Report): void => postMessage(message)

function sampleOf(payload: Uint8Array, isStored: boolean): Sample {
  const facts = { at: Date.now(), bytes: payload.length, isStored }
  try {
    let end = Math.min(payload.length, MOST_BYTES)
    // Not in the middle of a character.
    while (end < payload.length && end > MOST_BYTES - 3 && (payload[end] ?? 0) >> 6 === 0b10) end--
    return { ...facts, text: utf8.decode(payload.subarray(0, end)), isBinary: false, isCut: end < payload.length }
  } catch {
    const shown = Array.from(payload.subarray(0, 256), (byte) => byte.toString(16).padStart(2, '0'))
    return { ...facts, text: shown.join(' '), isBinary: true, isCut: shown.length < payload.length }
  }
}

function hold(topic: string, payload: Uint8Array, isRetained: boolean, isStored: boolean): void {
  if (waiting.size >= MOST_TOPICS && !waiting.has(topic)) {
    isOverflowing = true
    return
  }
  const news = waiting.get(topic) ?? { topic, samples: [], count: 0 }
  waiting.set(topic, news)
  if (news.samples.push(sampleOf(payload, isStored)) > MOST_SAMPLES) news.samples.shift()
  if (!isStored) news.count++
  if (isRetained) news.isRetained = payload.length > 0
}

/**
 * A live message keeps its retain flag, so that flag cannot mark the stored ones. They carry the identifier of a first
 * subscription, which a second one replaces at once.
 */
function subscribe(connected: MqttClient, filters: string[]): void {
  const options = { qos: 0, rap: true } as const
  connected.subscribe(filters, { ...options, properties: { subscriptionIdentifier: STORED } }, () => {})
  connected.subscribe(filters, { ...options, rh: 2, properties: { subscriptionIdentifier: LIVE } }, (_, __, suback) => {
    const granted = suback?.granted.filter((code) => Number(code) < FIRST_REFUSAL).length
    if (granted !== undefined) report({ kind: 'subscribed', granted })
  })
}

function connect({ url, username, password, filters }: Order & { kind: 'connect' }): void {
  let cause: string | undefined
  const made = mqtt.connect(url, {
    ...{ username, password, protocolVersion: 5, reconnectPeriod: 0, resubscribe: false },
    clientId: `console-${Math.random().toString(16).slice(2, 12)}`,
    // Its other timer needs a worker made from a string, which the content security policy forbids.
    timerVariant: 'native',
  })
  client = made
  made.on('connect', () => (filters.length > 0 ? subscribe(made, filters) : report({ kind: 'subscribed', granted: 0 })))
  made.on('message', (topic, payload, { retain, properties }) =>
    hold(topic, payload, retain, retain && properties?.subscriptionIdentifier === STORED),
  )
  made.on('disconnect', ({ properties }) => {
    cause = properties?.reasonString
  })
  made.on('error', ({ message }) => {
    cause ??= message
  })
  made.on('close', () => report({ kind: 'closed', cause }))
}

function publish({ id, message: { topic, text, retain } }: Order & { kind: 'publish' }): void {
  // At QoS 1, so that the broker says if it refuses.
  client?.publish(topic, text, { qos: 1, retain }, (error) => {
    const isRefused = error && 'code' in error && error.code === NOT_AUTHORIZED
    report({ kind: 'published', id, error: isRefused ? 'Your role may not publish to this topic' : error?.message })
  })
}

function take(): void {
  const news: TopicNews[] = []
  for (const [topic, each] of waiting) {
    waiting.delete(topic)
    if (news.push(each) === TOPICS_A_REPORT) break
  }
  report({ kind: 'news', news, hasMore: waiting.size > 0, isOverflowing })
}

addEventListener('message', ({ data: order }: MessageEvent<Order>) => {
  if (order.kind === 'connect') connect(order)
  else if (order.kind === 'publish') publish(order)
  else take()
})
