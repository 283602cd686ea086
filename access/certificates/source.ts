import type { KeyPair } from './issuing.js'

/** Where the server's certificate comes from. */
export interface CertificateSource {
  /** The pair to serve now. Asked again and again, so it is cheap while nothing has changed. */
  obtain(): Promise<KeyPair>
}
