import { createHash, X509Certificate } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { isoTime } from '../../common/time.js'
import { expiryOf } from './expiry.js'

export interface CertificateDescription {
  fingerprint: string
  subject: string
  expiresAt: string
}

const MAX_CHAIN = 16
const CERTIFICATE_BLOCK = /- ?BEGIN\s(?:X509\s)?CERTIFICATE ?-([^-]*)- ?END\s/g

export function fingerprintOf(der: Buffer): string {
  return createHash('sha256').update(der).digest('hex')
}

/** Describes the certificate in pasted text; of a chain, the one at its end that signed no other. */
export function describeCertificate(pem: string): CertificateDescription {
  const chain = readChain(pem)
  const isIssuer = (certificate: X509Certificate): boolean =>
    chain.some((other) => other !== certificate && other.checkIssued(certificate))
  const leaf = chain.find((certificate) => !isIssuer(certificate)) ?? (chain[0] as X509Certificate)
  return {
    fingerprint: fingerprintOf(leaf.raw),
    subject: (leaf.subject ?? '').replaceAll('\n', ', '),
    expiresAt: isoTime(expiryOf(leaf)),
  }
}

function readChain(pem: string): X509Certificate[] {
  // Text copied out of JSON or a C string keeps its escapes, and word processors join dashes.
  const text = pem.replace(/\\{1,4}[nr]/g, '\n').replace(/[-\u2010-\u2015]+/g, '-')
  const bodies = Array.from(text.matchAll(CERTIFICATE_BLOCK), ([, body = '']) => body)
  if (bodies.length === 0) refuse(whatItIsInstead(text))
  if (bodies.length > MAX_CHAIN) refuse(`This is a bundle of ${bodies.length} certificates. Send the device's own`)
  return bodies.map((body) => {
    try {
      return new X509Certificate(Buffer.from(body.replace(/[^A-Za-z0-9+/]/g, ''), 'base64'))
    } catch {
      return refuse('The certificate is damaged: the text between its BEGIN and END lines is not a whole certificate')
    }
  })
}

function whatItIsInstead(text: string): string {
  const wanted = 'Send the certificate, which starts with -----BEGIN CERTIFICATE-----'
  if (/BEGIN (\w+ )?PRIVATE KEY/.test(text)) return `This is a private key, which should stay on the device. ${wanted}`
  if (/BEGIN (\w+ )?PUBLIC KEY/.test(text)) return `This is a public key. ${wanted}`
  if (/BEGIN (NEW )?CERTIFICATE REQUEST/.test(text)) return `This is a signing request. ${wanted}`
  if (text.includes('BEGIN CERTIFICATE')) return 'The certificate is cut short or damaged: no END line closes it'
  return `This is not PEM text. ${wanted}`
}

function refuse(message: string): never {
  throw new Refusal('invalid_certificate', message)
}
