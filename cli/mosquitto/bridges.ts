import { quote } from '../../common/text.js'
import { filterFault } from '../../common/topics.js'
import { type Option, type Section, wordsOf } from './config.js'
import type { MosquittoFiles, Place } from './files.js'

interface BridgeTopic {
  filter: string
  direction: string
  qos: number
  localPrefix: string | undefined
  remotePrefix: string | undefined
}

/** The body of `POST /bridges`, and the line that it starts at. */
export interface ReadBridge {
  at: Place
  bridge: { name: string; url: string; topics: BridgeTopic[] } & Record<string, unknown>
}

const VERSIONS: Record<string, number> = { mqttv31: 3, mqttv311: 4, mqttv50: 5 }

function readTopic(files: MosquittoFiles, option: Option): BridgeTopic[] {
  const [, quoted, bare, rest = ''] = /^(?:"([^"]*)"|([^ \t]+))(.*)$/.exec(option.value) ?? []
  const filter = quoted ?? bare ?? ''
  const [direction = 'out', qos = '0', ...prefixes] = wordsOf({ ...option, value: rest }).slice(1)
  const [localPrefix, remotePrefix] = prefixes.map((prefix) => (prefix === '""' ? undefined : prefix))
  const fault = /^(in|out|both) [012]$/i.test(`${direction} ${qos}`)
    ? (filterFault((localPrefix ?? '') + filter) ?? filterFault((remotePrefix ?? '') + filter))
    : 'this is not: topic <filter> [in | out | both] [0 | 1 | 2] [local prefix] [remote prefix]'
  if (!fault) return [{ filter, direction: direction.toLowerCase(), qos: Number(qos), localPrefix, remotePrefix }]
  files.remark(option, fault)
  return []
}

function urlOf(address: string, isSecure: boolean): string {
  const [, host = address, port = '1883'] = /^(.*):(\d+)$/.exec(address) ?? []
  return `${isSecure ? 'mqtts' : 'mqtt'}://${host.includes(':') && !host.startsWith('[') ? `[${host}]` : host}:${port}`
}

export function readBridge(files: MosquittoFiles, section: Section): ReadBridge[] {
  const at = section.take('connection') as Option
  const [name = ''] = wordsOf(at)
  const leaveOut = (place: Place, why: string): [] => {
    for (const option of section.options) option.isHandled = true
    files.remark(place, `the bridge ${quote(name)} is left out with all its lines: ${why}`)
    return []
  }
  const pem = (optionName: string): string | undefined => {
    const option = section.take(optionName)
    return option && files.text(files.mustFind(option.value, option))
  }
  const address = section.take('address', 'addresses')
  const [first, ...others] = address ? wordsOf(address) : []
  const start = section.take('start_type')
  const key = section.peek('bridge_psk', 'bridge_identity')
  const version = section.take('bridge_protocol_version')
  const protocolVersion = version && VERSIONS[wordsOf(version)[0] ?? '']
  const topics = section.takeAll('topic').flatMap((option) => readTopic(files, option))
  if (!address || !first) return leaveOut(at, 'it has no address')
  if (topics.length === 0) return leaveOut(at, 'it has no topic')
  if (key) return leaveOut(key, 'Signalbox has no TLS with pre-shared keys')
  if (version && !protocolVersion) return leaveOut(version, 'the version must be mqttv31, mqttv311 or mqttv50')
  if (others.length > 0) files.remark(address, 'only the first address is used')
  if (start && !start.value.startsWith('automatic')) files.remark(start, 'a bridge here is always connected')
  const trustsSystem = section.flag('bridge_tls_use_os_certs') || section.peek('bridge_capath') !== undefined
  const caPem = pem('bridge_cafile')
  const bridge = {
    name,
    url: urlOf(first, trustsSystem || caPem !== undefined),
    username: section.take('remote_username', 'username')?.value,
    password: section.take('remote_password', 'password')?.value,
    clientId: section.take('remote_clientid', 'clientid')?.value,
    caPem,
    certificatePem: pem('bridge_certfile'),
    privateKeyPem: pem('bridge_keyfile'),
    protocolVersion,
    topics,
  }
  return [{ at, bridge }]
}
