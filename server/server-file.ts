import { readFileSync } from 'node:fs'
import { join } from 'node:path'

/** What a running server leaves in its data folder, so that the command line can find it. */
export interface ServerFile {
  url: string
  caPem: string
  /** Proves access to the folder, which is enough to replace the admin token. It is new at each start. */
  recoveryKey: string
}

export function adminTokenFile(dataDir: string): string {
  return join(dataDir, 'admin-token')
}

export function serverFile(dataDir: string): string {
  return join(dataDir, 'server.json')
}

export function readServerFile(dataDir: string): ServerFile {
  return JSON.parse(readFileSync(serverFile(dataDir), 'utf8'))
}
