import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject, webcrypto } from 'node:crypto'
import { isIP } from 'node:net'
import { promisify } from 'node:util'
import type * as X509 from '@peculiar/x509'
import { Refusal } from '../../common/errors.js'

/** A certificate, or a chain, and its private key, as PEM. */
export interface KeyPair {
  cert: string
  key: string
}

export type KeyType = 'ec' | 'rsa'

export type Purpose = { for: 'authority' } | { for: 'device' } | { for: 'server'; names: readonly string[] }

export interface CertificateRequest {
  commonName: string
  purpose: Purpose
  expiresAt: number
  /** The private key to certify. Without one, a P-256 key is made. */
  key?: string
}

// A board with no clock battery wakes in 1970, and the server's own clock may be as wrong when it signs. So no
// certificate is ever "not yet valid".
const VALID_FROM = new Date(0)
/** RFC 5280 §4.1.2.5: the date that stands for no expiry. */
export const NO_EXPIRY = Date.UTC(9999, 11, 31, 23, 59, 59)

const MAX_COMMON_NAME = 64
const MIN_RSA_BITS = 2048
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }

/** A private key as PEM, made off the event loop. */
export async function newKey(type: KeyType): Promise<string> {
  const generate = promisify(generateKeyPair)
  const { privateKey } = await (type === 'rsa'
    ? generate('rsa', { modulusLength: 2048 })
    : generate('ec', { namedCurve: ALGORITHM.namedCurve }))
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString()
}

/** Makes a certificate, signed by `issuer`, or by itself without one. */
export async function issue(request: CertificateRequest, issuer?: KeyPair): Promise<KeyPair> {
  const key = request.key ?? (await newKey('ec'))
  return { cert: await certify(request, createPublicKey(key), issuer ?? { key }), key }
}

/** The public key of a signing request, whose maker has proved that it holds the private one. */
export async function requestedKey(pem: string): Promise<KeyObject> {
  const x509 = await library()
  const body = /BEGIN (?:NEW )?CERTIFICATE REQUEST-+([^-]*)-+END/.exec(pem)?.[1] ?? ''
  const read = async (): Promise<KeyObject | undefined> => {
    const request = new x509.Pkcs10CertificateRequest(
      new Uint8Array(Buffer.from(body.replace(/\\[nr]/g, ''), 'base64')),
    )
    const key = createPublicKey({ key: Buffer.from(request.publicKey.rawData), type: 'spki', format: 'der' })
    return (await request.verify()) ? key : undefined
  }
  const key = await read().catch(() => undefined)
  if (!key) throw new Refusal('invalid_certificate', 'This is not a signing request in PEM, signed with its own key')
  if ((key.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) < MIN_RSA_BITS)
    throw new Refusal('invalid_certificate', `An RSA key must have at least ${MIN_RSA_BITS} bits`)
  return key
}

/** A certificate as PEM. An issuer that has none yet is the subject itself. */
export async function certify(
  { commonName, purpose, expiresAt }: Omit<CertificateRequest, 'key'>,
  subjectKey: KeyObject,
  issuer: { key: string; cert?: string },
): Promise<string> {
  const x509 = await library()
  const publicKey = new x509.PublicKey(subjectKey.export({ type: 'spki', format: 'der' }))
  const subject = new x509.Name([{ O: ['Signalbox'] }, { CN: [commonName.slice(0, MAX_COMMON_NAME)] }])
  const parent = issuer.cert === undefined ? undefined : new x509.X509Certificate(issuer.cert)
  const certificate = await x509.X509CertificateGenerator.create({
    subject,
    issuer: parent?.subjectName ?? subject,
    notBefore: VALID_FROM,
    notAfter: new Date(expiresAt),
    publicKey,
    signingKey: await signingKeyOf(issuer.key),
    signingAlgorithm: ALGORITHM,
    extensions: [
      ...extensionsFor(purpose, x509),
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(parent?.publicKey ?? publicKey),
    ],
  })
  return `${certificate.toString('pem').trimEnd()}\n`
}

/** Loaded on first use: most runs sign nothing, and need not hold it in memory. */
async function library(): Promise<typeof X509> {
  await import('reflect-metadata')
  return import('@peculiar/x509')
}

function signingKeyOf(key: string): Promise<webcrypto.CryptoKey> {
  const der = createPrivateKey(key).export({ type: 'pkcs8', format: 'der' })
  return webcrypto.subtle.importKey('pkcs8', der, ALGORITHM, false, ['sign'])
}

function extensionsFor(purpose: Purpose, x509: typeof X509): X509.Extension[] {
  const { keyCertSign, cRLSign, digitalSignature } = x509.KeyUsageFlags
  if (purpose.for === 'authority') {
    return [new x509.BasicConstraintsExtension(true, 0, true), new x509.KeyUsagesExtension(keyCertSign | cRLSign, true)]
  }
  const { clientAuth, serverAuth } = x509.ExtendedKeyUsage
  const leaf = [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([purpose.for === 'server' ? serverAuth : clientAuth]),
  ]
  if (purpose.for === 'device') return leaf
  // The ESP32's mbedTLS compares the address that it dialled with the DNS names only.
  const dnsNames = purpose.names.map((value) => ({ type: 'dns' as const, value }))
  const addresses = purpose.names.filter((name) => isIP(name)).map((value) => ({ type: 'ip' as const, value }))
  return [...leaf, new x509.SubjectAlternativeNameExtension([...dnsNames, ...addresses])]
}
