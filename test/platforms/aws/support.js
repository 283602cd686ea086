import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { ADMIN } from '../../support/server.js'
import { MAIN } from '../../support/server-process.js'

export const run = promisify(execFile)

/** What the command line prints. */
export async function signalbox(server, ...args) {
  return (await run(process.execPath, [MAIN, ...args, '--url', server.url, '--token', ADMIN.token], { env: {} })).stdout
}
