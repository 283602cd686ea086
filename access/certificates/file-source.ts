import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { createSecureContext } from 'node:tls'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import { decodeText, printable } from '../../common/text.js'
import { certificatesIn, hasIssued, intermediatesOf } from './chain.js'
import type { KeyPair } from './issuing.js'
import type { CertificateSource } from './source.js'

const CERT = 'SIGNALBOX_TLS_CERT'
const KEY = 'SIGNALBOX_TLS_KEY'
const CHAIN = 'SIGNALBOX_TLS_CHAIN'
const READ_FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'the user that runs the server may not read it',
}

/** The operator's own certificate and key. Each fault in them is a `SetupError`. */
export class FileSource implements CertificateSource {
  readonly #certFile: string | undefined
  readonly #keyFile: string | undefined
  readonly #chainFile: string | undefined

  constructor(certFile: string | undefined, keyFile: string | undefined, chainFile?: string) {
    this.#certFile = certFile
    this.#keyFile = keyFile
    this.#chainFile = chainFile
  }

  async obtain(): Promise<KeyPair> {
    if (!this.#certFile || !this.#keyFile) {
      const [given, missing] = this.#certFile ? [CERT, KEY] : [this.#keyFile ? KEY : CHAIN, CERT]
      throw new SetupError(`${given} is set but ${missing} is not. Set both, or neither to use the built-in CA`)
    }
    const certLabel = `${CERT} (${printable(this.#certFile)})`
    const keyLabel = `${KEY} (${printable(this.#keyFile)})`
    const pair = { cert: await readPem(this.#certFile, certLabel), key: await readPem(this.#keyFile, keyLabel) }
    if (!certificateIn(pair.cert, certLabel).checkPrivateKey(keyIn(pair.key, keyLabel))) {
      throw new SetupError(`${keyLabel} is not the key of the first certificate in ${certLabel}`)
    }
    if (this.#chainFile) pair.cert = await withChain(pair.cert, this.#chainFile)
    try {
      createSecureContext(pair)
    } catch (error) {
      throw new SetupError(`${certLabel} cannot be used for TLS: ${printable(messageOf(error))}`)
    }
    return pair
  }
}

async function withChain(cert: string, file: string): Promise<string> {
  const label = `${CHAIN} (${printable(file)})`
  const pem = await readPem(file, label)
  let own: X509Certificate[]
  let others: X509Certificate[]
  try {
    own = certificatesIn(cert)
    others = certificatesIn(pem)
  } catch (error) {
    throw new SetupError(`${label} or ${CERT} holds a damaged certificate: ${printable(messageOf(error))}`)
  }
  if (!others.some((issuer) => own.some((each) => hasIssued(issuer, each))))
    throw new SetupError(`${label} holds no issuer of the certificate in ${CERT}`)
  return [...own, ...intermediatesOf(own, others)].join('')
}

async function readPem(file: string, label: string): Promise<string> {
  const bytes = await readFile(file).catch((error) => {
    throw new SetupError(`Cannot read ${label}: ${READ_FAULTS[systemCodeOf(error) ?? ''] ?? messageOf(error)}`)
  })
  try {
    return decodeText(bytes)
  } catch {
    // Notes around the PEM blocks may be in any code page, and a binary file is found to hold no block.
    return bytes.toString('latin1')
  }
}

function certificateIn(pem: string, label: string): X509Certificate {
  try {
    return new X509Certificate(pem)
  } catch {
    const hint = pem.includes('PRIVATE KEY') ? `a private key belongs in ${KEY}` : 'convert DER or PKCS#12 with openssl'
    throw new SetupError(`${label} holds no readable PEM certificate; ${hint}`)
  }
}

function keyIn(pem: string, label: string): KeyObject {
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(pem)) {
    throw new SetupError(`${label} has a passphrase. Remove it with: openssl pkey -in old.key -out new.key`)
  }
  try {
    return createPrivateKey(pem)
  } catch {
    throw new SetupError(`${label} holds no readable PEM private key`)
  }
}
