import { readFileSync } from 'node:fs'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import { decodeText } from '../../common/text.js'
import { tidy, type Variables } from './resolve.js'

const ASSIGNMENT = /^(?:export\s+|set\s+)?(signalbox_\w+)\s*=(.*)$/i

/** The `SIGNALBOX_…` variables of the environment, over those of `./.env`. */
export function readEnvironment(): Variables {
  const own = Object.entries(process.env).filter(([name, value]) => name.startsWith('SIGNALBOX_') && tidy(value))
  return { ...readEnvFile('.env'), ...Object.fromEntries(own) }
}

/** Other programs' lines are left alone, but a line of ours that cannot be read is an error, not a silent default. */
export function readEnvFile(file: string): Variables {
  const variables: Variables = {}
  linesOf(file).forEach((line, index) => {
    const [, name, value] = ASSIGNMENT.exec(line) ?? []
    if (name && value !== undefined) variables[name.toUpperCase()] = withoutComment(value)
    else if (/^(export\s+)?signalbox_/i.test(line)) {
      throw new SetupError(`Line ${index + 1} of ${file} must have the form SIGNALBOX_NAME=value`)
    }
  })
  return variables
}

function linesOf(file: string): string[] {
  let bytes: Buffer
  try {
    bytes = readFileSync(file)
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT' || systemCodeOf(error) === 'EISDIR') return []
    throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
  }
  const split = (text: string): string[] => text.split(/\r\n|[\r\n]/).map((line) => line.trim())
  try {
    return split(decodeText(bytes))
  } catch {
    // A legacy code page does no harm in a comment.
    const lines = split(bytes.toString())
    const damaged = lines.findIndex((line) => withoutComment(ASSIGNMENT.exec(line)?.[2] ?? '').includes('\ufffd'))
    if (damaged >= 0) throw new SetupError(`Line ${damaged + 1} of ${file} is not UTF-8 text. Save the file as UTF-8`)
    return lines
  }
}

function withoutComment(value: string): string {
  return /^\s*("[^"]*"|'[^']*')\s*(#.*)?$/.exec(value)?.[1] ?? value.replace(/\s+#.*$/, '')
}
