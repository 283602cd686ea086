import { createPrivateKey, X509Certificate } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { filterFault, isShared, topicFault } from '../../common/topics.js'
import type { BridgeSettings, BridgeTopic, NewBridge } from './bridge.js'
import { TopicMap } from './topic-map.js'

const DEFAULT_PORTS: Record<string, number> = { 'mqtt:': 1883, 'mqtts:': 8883, 'ws:': 80, 'wss:': 443 }
const VERSIONS = { 3: 3, 4: 4, 5: 5, '3.1': 3, '3.1.1': 4 } as const
const PEM_BLOCK = /-----BEGIN ([A-Z ]+)-----[^-]+-----END \1-----/g

export function isSecure(url: URL): boolean {
  return url.protocol === 'mqtts:' || url.protocol === 'wss:'
}

export function portOf(url: URL): number {
  return Number(url.port || DEFAULT_PORTS[url.protocol])
}

/** Some services take their credential in the query. */
export function maskedUrl(url: string): string {
  return url.replace(/\?.*/, '?…')
}

/** An address as it was shown stands for the stored query. But what was meant for one server is not sent to another. */
export function unmaskedUrl(typed: string, stored?: string): string {
  if (!/\?[^?]*…/.test(typed)) return typed
  const [url, old] = [readUrl(typed), stored === undefined ? undefined : new URL(stored)]
  if (!typed.trim().endsWith('?…') || !old?.search || old.origin !== url.origin)
    throw invalid('url', 'has "…" in the place of its hidden query. Give the whole address')
  return Object.assign(url, { search: old.search }).href
}

/** Fills in the defaults, and refuses what could not work. No refusal repeats a secret. */
export function settingsOf(input: NewBridge, defaultClientId: string): BridgeSettings {
  const url = readUrl(input.url)
  const settings: BridgeSettings = {
    name: input.name,
    url: '',
    username: input.username || decodeLogin(url.username),
    password: input.password || decodeLogin(url.password),
    clientId: input.clientId ?? defaultClientId,
    caPem: readPem('caPem', input.caPem, 'CERTIFICATE'),
    certificatePem: readPem('certificatePem', input.certificatePem, 'CERTIFICATE'),
    privateKeyPem: readPem('privateKeyPem', input.privateKeyPem, 'PRIVATE KEY'),
    protocolVersion: VERSIONS[input.protocolVersion ?? 4],
    topics: input.topics.map(readTopic),
  }
  settings.url = Object.assign(url, { username: '', password: '' }).href
  for (const field of ['username', 'password', 'clientId'] as const) {
    const text = settings[field] ?? ''
    if (text.includes('\0') || Buffer.byteLength(text) > 65_535) throw invalid(field, 'is not text that MQTT allows')
  }
  if (settings.password && !settings.username) throw invalid('password', 'needs a username')
  checkTls(settings, url)
  return settings
}

/** Refuses a bridge that would fight another one for its client id, or pass messages round in a circle with it. */
export function checkBeside(bridge: BridgeSettings, other: BridgeSettings): void {
  const [here, there] = [new URL(bridge.url), new URL(other.url)]
  if (here.hostname !== there.hostname || portOf(here) !== portOf(there)) return
  if (bridge.clientId === other.clientId)
    throw new Refusal('conflict', `The bridge ${quote(other.name)} has the same client id at the same broker`)
  if (formCircle(bridge, other) || formCircle(other, bridge)) {
    const message = `Messages would circle between this bridge and ${quote(other.name)}. Give both directions to one bridge`
    throw new Refusal('conflict', message)
  }
}

function formCircle(sender: BridgeSettings, receiver: BridgeSettings): boolean {
  const [outward, inward] = [new TopicMap(sender.topics, 'out'), new TopicMap(receiver.topics, 'in')]
  return outward.feeds(inward) && inward.feeds(outward)
}

function invalid(field: string, complaint: string): Refusal {
  return new Refusal('invalid_request', `${quote(field)} ${complaint}`, { field })
}

function readUrl(typed: string): URL {
  const text = typed.trim()
  const whole = text.includes('://') ? text : `mqtt://${text}`
  const url = URL.canParse(whole) ? new URL(whole) : undefined
  if (!url?.hostname || !(url.protocol in DEFAULT_PORTS) || url.port === '0' || url.hash)
    throw invalid('url', 'must be an mqtt, mqtts, ws or wss address, such as mqtts://broker.example:8883')
  if (url.protocol.startsWith('ws')) return url
  if (url.pathname.length > 1 || url.search) throw invalid('url', 'can have a path only with ws or wss')
  return Object.assign(url, { pathname: '', hostname: url.hostname.toLowerCase() })
}

function decodeLogin(text: string): string | undefined {
  try {
    return decodeURIComponent(text) || undefined
  } catch {
    throw invalid('url', 'has a stray % in its login. Give the username and password as fields of their own')
  }
}

function readTopic(topic: NewBridge['topics'][number], index: number): BridgeTopic {
  const { filter, direction, qos = 1, localPrefix = '', remotePrefix = '' } = topic
  const field = `topics.${index}`
  for (const prefix of [localPrefix, remotePrefix]) {
    const fault = (prefix && topicFault(prefix)) || filterFault(prefix + filter)
    if (fault) throw invalid(field, `is not valid: ${fault}`)
    if (isShared(prefix + filter)) throw invalid(field, 'is a shared subscription, which a bridge cannot use')
  }
  if (direction !== 'out' && /^(\$SYS|\$aws\/events)(\/|$)/.test(localPrefix + filter))
    throw invalid(field, 'would bring in topics that only this server may publish. Give it a localPrefix')
  return { filter, direction, qos, localPrefix, remotePrefix }
}

/** Only the blocks of one kind are kept, so a file that holds a key beside its certificate serves for both. */
function readPem(field: string, text: string | null | undefined, kind: string): string | undefined {
  if (!text) return undefined
  const blocks = [...text.matchAll(PEM_BLOCK)]
    .filter(([, label = '']) => label.endsWith(kind))
    .map(([block]) => `${block.replace(/\s*[\r\n]\s*/g, '\n')}\n`)
  try {
    for (const block of blocks) kind === 'CERTIFICATE' ? new X509Certificate(block) : createPrivateKey(block)
    if (blocks.length > 0) return blocks.join('')
  } catch {}
  throw invalid(field, `must hold a ${kind === 'CERTIFICATE' ? 'certificate' : 'key without a passphrase'}, as PEM`)
}

function checkTls({ caPem, certificatePem, privateKeyPem }: BridgeSettings, url: URL): void {
  if ((caPem || certificatePem) && !isSecure(url)) throw invalid('url', 'must be mqtts or wss to use certificates')
  if (!certificatePem !== !privateKeyPem) throw invalid('certificatePem', 'and "privateKeyPem" must be given together')
  if (!certificatePem || !privateKeyPem) return
  if (!new X509Certificate(certificatePem).checkPrivateKey(createPrivateKey(privateKeyPem)))
    throw invalid('privateKeyPem', 'is not the key of the certificate')
}
