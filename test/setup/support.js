import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { scratchFolder } from '../support/folders.js'
import { ADMIN } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

export const apply = (server, setup, more, options) => server.ok('POST', '/setup', { setup, ...more }, options)

export const exportOf = (server) => server.ok('GET', '/setup?format=json')

/** The errors of a set-up that must be refused. */
export async function errorsOf(server, setup, more, options) {
  const { status, body } = await server.request('POST', '/setup', { setup, ...more }, options)
  if (status !== 400) throw new Error(`The set-up got ${status}: ${JSON.stringify(body)}`)
  return body.error.details.errors
}

export const stepsOf = ({ changes }) => changes.map(({ action, kind, name }) => `${action} ${kind} ${name}`)

export const variable = (name) => `\${${name}}`

/** Runs the command line in a folder where `file` is setup.yaml. */
export function signalbox(server, args, { file, env, input = '' } = {}) {
  const cwd = scratchFolder()
  if (file !== undefined) writeFileSync(join(cwd, 'setup.yaml'), file)
  const all = { SIGNALBOX_URL: server.url, SIGNALBOX_TOKEN: server.token ?? ADMIN.token, ...env }
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...args.split(' ')], { cwd, env: all }, (error, out, err) =>
      resolve({ status: error?.code ?? 0, out, err }),
    ).stdin.end(input)
  })
}
