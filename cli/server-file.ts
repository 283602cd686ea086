import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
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

function serverFile(dataDir: string): string {
  return join(dataDir, 'server.json')
}

/** Replaces a file in one step with one that only its owner can read. */
export function writePrivateFile(file: string, text: string): void {
  const draft = `${file}.${process.pid}`
  writeFileSync(draft, text, { mode: 0o600, flush: true })
  renameSync(draft, file)
}

export function writeServerFile(dataDir: string, content: ServerFile): void {
  writePrivateFile(serverFile(dataDir), JSON.stringify(content))
}

export function readServerFile(dataDir: string): ServerFile {
  return JSON.parse(readFileSync(serverFile(dataDir), 'utf8'))
}

export function removeServerFile(dataDir: string): void {
  rmSync(serverFile(dataDir), { force: true })
}
