import { lookup } from 'node:dns'
import { BlockList, isIP, type LookupFunction } from 'node:net'

/** Clouds hand out a machine's credentials at these addresses. An IPv4 range also covers its `::ffff:` form. */
const LINK_LOCAL = new BlockList()
LINK_LOCAL.addSubnet('169.254.0.0', 16)
LINK_LOCAL.addSubnet('fe80::', 10, 'ipv6')
// The IPv4 range within IPv6, directly and through NAT64, and the range that AWS uses in its place.
LINK_LOCAL.addSubnet('::a9fe:0', 112, 'ipv6')
LINK_LOCAL.addSubnet('64:ff9b::a9fe:0', 112, 'ipv6')
LINK_LOCAL.addSubnet('fd00:ec2::', 32, 'ipv6')

/** Why a webhook may not go to this address, if it may not. A name is judged once it is resolved. */
export function addressFault(host: string): string | undefined {
  const address = host.replace(/^\[|\]$|%.*/g, '')
  const family = isIP(address)
  const isRefused = family !== 0 && LINK_LOCAL.check(address, family === 6 ? 'ipv6' : 'ipv4')
  return isRefused ? `${address} is a link-local address, to which no webhook is sent` : undefined
}

/** Checks the very addresses that the socket will use, so a name cannot change its answer between the two. */
export function checkedLookup(resolve: LookupFunction = lookup): LookupFunction {
  return (name, options, callback) =>
    resolve(name, options, (error, found, family) => {
      if (error) return callback(error, found, family)
      const addresses = typeof found === 'string' ? [found] : found.map(({ address }) => address)
      const fault = addresses.map(addressFault).find(Boolean)
      callback(fault ? new Error(`The name ${name} is refused: ${fault}`) : null, found, family)
    })
}
