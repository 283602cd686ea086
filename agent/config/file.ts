import { readFileSync } from 'node:fs'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { decodeText, quote } from '../../common/text.js'
import { Unfit } from '../values.js'

const STRING = String.raw`("(?:[^"\\\n]|\\.)*")`
const COMMENT = new RegExp(String.raw`${STRING}|\/\/.*|\/\*[^]*?\*\/`, 'g')
const TRAILING_COMMA = new RegExp(String.raw`${STRING}|,(?=\s*[}\]])|\u00a0`, 'g')
const KEY_OR_BRACE = new RegExp(String.raw`${STRING}(\s*:)?|[{}]`, 'g')

/** `what` names the setting that gave the path. */
export function readBytes(path: string, what: string): Buffer {
  try {
    return readFileSync(path)
  } catch (error) {
    const causes: Record<string, string> = {
      ENOENT: 'there is no such file',
      EACCES: 'this user may not read it',
      EISDIR: 'it is a folder',
    }
    throw new SetupError(`Cannot read ${path} (${what}): ${causes[systemCodeOf(error) ?? ''] ?? messageOf(error)}`)
  }
}

/** JSON as it is written by hand: with comments and trailing commas, in any encoding that marks itself. */
export function parseConfig(bytes: Buffer): Json {
  // Blanked and not removed, so that a position still gives the right line.
  const blank = (match: string, string?: string): string => string ?? match.replace(/[^\n]/g, ' ')
  let text = ''
  let value: Json
  try {
    text = decodeText(bytes).replace(/\r\n?/g, '\n').replace(COMMENT, blank).replace(TRAILING_COMMA, blank)
    value = JSON.parse(text)
  } catch (error) {
    throw new Unfit(error instanceof SyntaxError ? syntaxFault(text, error.message) : messageOf(error))
  }
  refuseRepeatedKeys(text)
  return value
}

/** Not the parser's own words, which quote the text and so could show the token. */
function syntaxFault(text: string, message: string): string {
  if (text.trim() === '') return 'it is empty'
  const position = /at position (\d+)/.exec(message)?.[1]
  const where = position ? ` at line ${lineAt(text, Number(position))}` : ''
  return `it is not valid JSON${where}. Check the commas and brackets, and put names and text in straight double quotes`
}

/** JSON.parse keeps the last of two, so a pin that was copied and not renamed would vanish. */
function refuseRepeatedKeys(text: string): void {
  const open: Set<string>[] = []
  for (const { 0: token, 1: key, 2: colon, index } of text.matchAll(KEY_OR_BRACE)) {
    if (token === '{') open.push(new Set())
    if (token === '}') open.pop()
    if (!key || !colon || key === '"//"') continue
    if (open.at(-1)?.has(key)) throw new Unfit(`line ${lineAt(text, index)} repeats ${quote(JSON.parse(key))}`)
    open.at(-1)?.add(key)
  }
}

function lineAt(text: string, position: number): number {
  return text.slice(0, position).split('\n').length
}
