import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { messageOf, SetupError } from '../../common/errors.js'

export type Issued = Record<'certificatePem' | 'privateKeyPem' | 'caPem', string>

export interface CertificateFiles {
  cert: string
  key: string
  ca: string
}

/** Refuses a folder that has a key already. */
export function filesIn(folder: string): CertificateFiles {
  const files = { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem'), ca: join(folder, 'ca.pem') }
  if (existsSync(files.key))
    throw new SetupError(`${files.key} exists already. Remove it, or give --out another folder`)
  return files
}

/** A record whose key could not be saved is of no use, and would block a second try. So it is removed. */
export async function saveCertificate(
  folder: string,
  issued: Issued,
  record: { name: string; remove(): Promise<unknown> },
): Promise<void> {
  try {
    const files = filesIn(folder)
    mkdirSync(folder, { recursive: true })
    writeFileSync(files.cert, issued.certificatePem)
    writeFileSync(files.ca, issued.caPem)
    writeFileSync(files.key, issued.privateKeyPem, { mode: 0o600, flag: 'wx' })
  } catch (error) {
    await record.remove()
    throw new SetupError(
      `Cannot write to ${folder} (${messageOf(error)}), so ${record.name} was not added. Give --out another folder`,
    )
  }
}
