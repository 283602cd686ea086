import { isIPv4, isIPv6, type Socket } from 'node:net'
import { canonicalAddress } from './trusted-proxies.js'

// The PROXY protocol, as in HAProxy's doc/proxy-protocol.txt. Neither version begins as MQTT or TLS does.

const V1_START = Buffer.from('PROXY ')
const V1_MAX_BYTES = 107
const V2_START = Buffer.from('\r\n\r\n\0\r\nQUIT\n')
const V2_FIXED_BYTES = 16
const V2_LOCAL = 0x20
const V2_PROXY = 0x21
/** By address family: the size of one address, and of both with their ports. */
const V2_SIZES: Record<number, { address: number; block: number }> = {
  1: { address: 4, block: 12 },
  2: { address: 16, block: 36 },
}

interface Header {
  /** 0 if the connection has none. */
  length: number
  /** None if the proxy speaks for itself, as in a health check, or does not know its client. */
  address?: string
}

/**
 * Takes a header off the socket if one comes, and resolves with the client's address once that client has sent its
 * first byte. The socket is then paused. It stays pending if the peer hangs up first, as a health check does.
 */
export function readProxyHeader(socket: Socket): Promise<string | undefined> {
  return new Promise((resolve, reject) => {
    let bytes = Buffer.alloc(0)
    const receive = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk])
      try {
        const header = parse(bytes)
        if (!header || bytes.length <= header.length) return
        socket.off('data', receive).pause().unshift(bytes.subarray(header.length))
        resolve(header.address)
      } catch (error) {
        socket.off('data', receive)
        reject(error)
      }
    }
    socket.on('data', receive)
  })
}

/** `undefined` while more bytes are needed. */
function parse(bytes: Buffer): Header | undefined {
  const mayBe = (start: Buffer): boolean => bytes.subarray(0, start.length).equals(start.subarray(0, bytes.length))
  if (mayBe(V1_START)) return parseVersion1(bytes)
  if (mayBe(V2_START)) return parseVersion2(bytes)
  return { length: 0 }
}

function parseVersion1(bytes: Buffer): Header | undefined {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n')
  if (end < 0 && bytes.length < V1_MAX_BYTES) return undefined
  if (end < 0) throw new Error(`it has no line end within ${V1_MAX_BYTES} bytes`)
  const [, family, source = '', ...rest] = bytes.toString('latin1', 0, end).split(' ')
  if (family === 'UNKNOWN') return { length: end + 2 }
  const isAddress = (family === 'TCP4' && isIPv4(source)) || (family === 'TCP6' && isIPv6(source))
  if (!isAddress || rest.length !== 3) throw new Error('it is not "TCP4" or "TCP6" with two addresses and two ports')
  return { length: end + 2, address: canonicalAddress(source) }
}

function parseVersion2(bytes: Buffer): Header | undefined {
  if (bytes.length < V2_FIXED_BYTES) return undefined
  const command = bytes.readUInt8(12)
  if (command !== V2_LOCAL && command !== V2_PROXY) throw new Error('its version or command is unknown')
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14)
  if (bytes.length < length) return undefined
  const sizes = V2_SIZES[bytes.readUInt8(13) >> 4]
  if (command === V2_LOCAL || !sizes) return { length }
  if (length < V2_FIXED_BYTES + sizes.block) throw new Error('it is too short for its addresses')
  const source = bytes.subarray(V2_FIXED_BYTES, V2_FIXED_BYTES + sizes.address)
  const text = source.length === 4 ? source.join('.') : source.toString('hex').replace(/.{4}(?!$)/g, '$&:')
  return { length, address: canonicalAddress(text) }
}
