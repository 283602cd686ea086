import { X509Certificate } from 'node:crypto'

export function certificatesIn(pem: string): X509Certificate[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? []
  return blocks.map((block) => new X509Certificate(block))
}

export function hasIssued(issuer: X509Certificate, certificate: X509Certificate): boolean {
  return certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey)
}

/** Those of `others` that lead on from the end of a chain towards its root, in order. A client has the root itself. */
export function intermediatesOf(chain: X509Certificate[], others: X509Certificate[]): X509Certificate[] {
  const last = chain.at(-1)
  const issuer = last && others.find((each) => hasIssued(each, last))
  if (!issuer || hasIssued(issuer, issuer)) return []
  const rest = others.filter((each) => each !== issuer)
  return [issuer, ...intermediatesOf([issuer], rest)]
}
