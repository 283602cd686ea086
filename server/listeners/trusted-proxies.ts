import type { IncomingMessage } from 'node:http'
import { BlockList, isIP, isIPv6, SocketAddress } from 'node:net'
import { plainAddress, setClientAddress } from '../../common/addresses.js'

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4'
}

/** An address as a socket would give it, so that one client has one spelling. `undefined` if the text is none. */
export function canonicalAddress(text: string): string | undefined {
  const address = text.replace(/%.*/, '')
  return isIP(address) ? plainAddress(new SocketAddress({ address, family: familyOf(address) }).address) : undefined
}

/** The peers whose word is taken for who their client is. */
export class TrustedProxies {
  readonly #ranges: BlockList | undefined

  /** Each entry is an address or a CIDR range. */
  constructor(entries: readonly string[] = []) {
    if (entries.length === 0) return
    this.#ranges = new BlockList()
    for (const entry of entries) {
      const [address = '', bits] = entry.split('/')
      if (bits) this.#ranges.addSubnet(address, Number(bits), familyOf(address))
      else this.#ranges.addAddress(address, familyOf(address))
    }
  }

  has(address: string | undefined): boolean {
    return address !== undefined && this.#ranges?.check(address, familyOf(address)) === true
  }

  /** Each proxy appends its own peer, so all to the left of the last untrusted entry is the client's invention. */
  readForwardedFor(request: IncomingMessage): void {
    if (!this.#ranges) return
    const hops = String(request.headers['x-forwarded-for'] ?? '').split(',')
    let address = request.socket.remoteAddress
    while (this.has(address)) {
      // Some load balancers add the client's port.
      address = canonicalAddress(
        hops
          .pop()
          ?.trim()
          .replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2') ?? '',
      )
      if (address) setClientAddress(request, address)
    }
  }
}
