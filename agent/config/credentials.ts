import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from 'node:crypto'
import { SetupError } from '../../common/errors.js'
import { decodeText, quote } from '../../common/text.js'
import { readBytes } from './file.js'
import type { AgentConfig } from './options.js'

type Protocol = 'mqtt' | 'mqtts' | 'ws' | 'wss'

/** Where to connect and how to log in, in the terms of MQTT.js. */
export interface Login {
  protocol: Protocol
  hostname: string
  port: number
  path: string
  clientId: string
  username?: string
  password?: string
  cert?: string
  key?: string
  ca?: string
}

// The server's HTTP address serves MQTT too, so one SIGNALBOX_URL suits the agent and the other commands.
const PROTOCOLS: Record<string, Protocol> = {
  'mqtt:': 'mqtt',
  'tcp:': 'mqtt',
  'mqtts:': 'mqtts',
  'ssl:': 'mqtts',
  'tls:': 'mqtts',
  'ws:': 'ws',
  'http:': 'ws',
  'wss:': 'wss',
  'https:': 'wss',
}
const PORTS = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 }
const SCHEMES_BY_PORT: Record<string, string> = { 1883: 'mqtt', 8080: 'ws', 8443: 'wss' }

export function readLogin({ url, id, token, cert, key, ca }: AgentConfig): Login {
  if (!/^[A-Za-z0-9][\w:.-]{0,127}$/.test(id)) {
    throw new SetupError(`--id must be a device id (letters, digits and :_.-), not ${quote(id)}`)
  }
  const address = readAddress(url)
  if (!cert !== !key) throw new SetupError('--cert and --key go together: give both')
  if (!cert && !token) throw new SetupError("Give the device's --token (SIGNALBOX_TOKEN), or its --cert and --key")
  const login = { ...address, clientId: id, ca: ca && readCertificate(ca, '--ca') }
  if (!cert || !key) return { ...login, username: id, password: token }

  if (address.protocol !== 'mqtts') throw new SetupError('A certificate logs in only at a --url like mqtts://host:8883')
  const pair = { cert: readCertificate(cert, '--cert'), key: readPem(key, '--key', 'private key', createPrivateKey) }
  if (!new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key))) {
    throw new SetupError(`${key} (--key) is not the key of ${cert} (--cert)`)
  }
  return { ...login, ...pair }
}

export function readSigningKey(path: string): KeyObject {
  const key = createPublicKey(readPem(path, '--signing-key', 'public key', createPublicKey))
  if (key.asymmetricKeyType === 'ed25519') return key
  throw new SetupError(`${path} (--signing-key) is not an Ed25519 key. Save the server's /signing-key.pem there`)
}

function readAddress(text: string): Pick<Login, 'protocol' | 'hostname' | 'port' | 'path'> {
  const scheme = SCHEMES_BY_PORT[/:(\d+)\/?$/.exec(text)?.[1] ?? ''] ?? 'mqtts'
  const written = text.includes('://') ? text : `${scheme}://${text}`
  if (written.includes('@')) throw new SetupError('--url must hold no name or token: use --id and --token')
  const url = URL.canParse(written) ? new URL(written) : undefined
  const protocol = url && PROTOCOLS[url.protocol]
  if (!url?.hostname || !protocol) throw new SetupError(`--url must be like mqtts://host:8883, not ${quote(text)}`)
  const path = url.pathname.length > 1 ? url.pathname : '/mqtt'
  return { protocol, hostname: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port) || PORTS[protocol], path }
}

function readCertificate(path: string, flag: string): string {
  return readPem(path, flag, 'certificate', (pem) => new X509Certificate(pem))
}

function readPem(path: string, flag: string, kind: string, check: (pem: string) => unknown): string {
  const bytes = readBytes(path, flag)
  try {
    const pem = decodeText(bytes).replace(/^[ \t]+/gm, '')
    check(pem)
    return pem
  } catch {
    throw new SetupError(`${path} (${flag}) holds no unencrypted ${kind} in PEM form`)
  }
}
