import type { X509Certificate } from 'node:crypto'
import { isIP, isIPv6 } from 'node:net'
import { hostname, networkInterfaces } from 'node:os'
import { domainToASCII } from 'node:url'

/** One spelling for each name and address. */
export function canonicalName(name: string): string {
  const bare = name.replace(/^\[(.*)\]$/, '$1').replace(/%.*|\.$/, '')
  return isIPv6(bare) ? new URL(`http://[${bare}]`).hostname.slice(1, -1) : bare.toLowerCase()
}

/** What this machine may be dialled as. */
export function hostNames(): string[] {
  const name = domainToASCII(hostname())
  const names = /^[\w-]+(\.[\w-]+)*$/.test(name) ? [name, `${name.split('.')[0]}.local`] : []
  return ['localhost', '127.0.0.1', '::1', ...names, ...interfaceAddresses()]
}

function interfaceAddresses(): string[] {
  try {
    const interfaces = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? [])
    // Link-local IPv6 addresses come and go with every container, and cannot be dialled without a zone.
    return interfaces.map(({ address }) => address).filter((address) => !address.startsWith('fe80:'))
  } catch {
    // Some sandboxes forbid listing the interfaces.
    return []
  }
}

/** The names and addresses in a certificate, in its own order. Home-made ones often have only a common name. */
export function namesIn(certificate: X509Certificate): string[] {
  if (!certificate.subjectAltName) return /^CN=(.+)$/m.exec(certificate.subject ?? '')?.slice(1) ?? []
  const entries = certificate.subjectAltName.split(', ')
  const names = entries.flatMap((entry) => /^(?:DNS|IP Address):(.+)$/.exec(entry)?.[1] ?? [])
  return [...new Set(names.map(canonicalName))]
}

/** Whether a client that dialled `name` would accept the certificate. */
export function isValidFor(certificate: X509Certificate, name: string): boolean {
  const dialled = canonicalName(name)
  try {
    return (isIP(dialled) ? certificate.checkIP(dialled) : certificate.checkHost(dialled)) !== undefined
  } catch {
    // The name may come from a client's handshake, and Node throws on a malformed one.
    return false
  }
}
