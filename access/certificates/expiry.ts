import type { X509Certificate } from 'node:crypto'

/** Node 20 gives the date only as OpenSSL's text, such as "Jun  5 22:00:00 2027 GMT". */
export function expiryOf(certificate: X509Certificate): number {
  return Date.parse(certificate.validTo)
}
