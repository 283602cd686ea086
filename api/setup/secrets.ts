import { hash } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { isObject, isSameJson, type Json, type JsonObject, own, setOwn } from '../../common/json.js'
import { type Secrecy, type Shape, shapeOf } from '../../common/schema-fields.js'
import { quote } from '../../common/text.js'
import { escapeVariables, VARIABLES, withDefaults } from '../../common/variables.js'

/* Keeps the fields that their schemas mark as secret out of an export and a difference, and puts them back in an entry. */

export interface Difference {
  field: string
  from?: Json | undefined
  to?: Json | undefined
  isSecret?: true
}

type Rewrite = (text: string, secrecy: Secrecy | undefined, path: string[]) => string | undefined

/** A copy with each text rewritten, the fields in the schema's order, and none that is `undefined`. */
function rewritten(value: unknown, shape: Shape | undefined, rewrite: Rewrite, path: string[] = []): Json | undefined {
  if (typeof value === 'string') return rewrite(value, shape?.['x-secret'], path)
  if (Array.isArray(value))
    return value.map((item, index) => rewritten(item, shape?.items, rewrite, [...path, `${index}`]) ?? null)
  if (!isObject(value)) return value as Json | undefined
  const copy: JsonObject = {}
  for (const field of new Set(Object.keys(shape?.properties ?? {}).concat(Object.keys(value)))) {
    const given = own(value, field)
    const result = given === undefined ? given : rewritten(given, shapeOf(shape, field), rewrite, [...path, field])
    if (result !== undefined) setOwn(copy, field, result)
  }
  return copy
}

function isSecret(text: unknown, secrecy: Secrecy | undefined): boolean {
  if (secrecy === undefined || typeof text !== 'string') return false
  if (secrecy === 'credential' || secrecy === 'value' || !URL.canParse(text)) return true
  const { username, password, pathname, search, hash } = new URL(text)
  return Boolean(username || password || search || hash || (secrecy === 'path' && pathname.length > 1))
}

export function withoutCredentials(entry: object, shape: Shape): JsonObject {
  return rewritten(entry, shape, (text, secrecy) => (secrecy === 'credential' ? undefined : text)) as JsonObject
}

/** The entry as an export has it. `taken` holds the variables that the file has so far. */
export function exported(entry: object, shape: Shape, title: string, taken: Set<string>): JsonObject {
  return rewritten(entry, shape, (text, secrecy, path) => {
    if (secrecy === 'credential') return undefined
    if (!isSecret(text, secrecy)) return escapeVariables(text)
    const words = [title, ...path.map((field) => field.replace(/(?<=[a-z])(?=[A-Z])/g, ' '))].join(' ')
    const plain = words.normalize('NFKD').replace(/\p{M}/gu, '').toUpperCase()
    const usual = plain
      .split(/[^A-Z0-9]+/)
      .filter(Boolean)
      .join('_')
    const name = taken.has(usual) ? `${usual}_${hash('sha256', words).slice(0, 6).toUpperCase()}` : usual
    taken.add(name)
    return `\${${name}}`
  }) as JsonObject
}

/**
 * The entry as it is meant. Whoever sent it has filled in the variables that are set. One that is not may stand for a
 * secret that is stored, and is then told to `onKept`.
 */
export function resolved(
  entry: object,
  shape: Shape,
  stored: object | undefined,
  onKept: (name: string) => void,
): JsonObject {
  const unset: { field: string; name: string }[] = []
  const result = rewritten(entry, shape, (text, secrecy, path) => {
    const [first] = text.matchAll(VARIABLES)
    const whole = first?.[0] === text && first[1]
    const kept = whole && secrecy && storedAt(path, entry, stored)
    if (kept) {
      onKept(whole)
      return secrecy === 'credential' ? undefined : kept
    }
    return withDefaults(text, (name) => {
      const field = path.join('.')
      const message = `${quote(field)} has a "\${" that starts no variable such as \${NAME}. Write $\${ for the text itself`
      if (!name) throw new Refusal('invalid_request', message, { field })
      unset.push({ field, name })
    })
  })
  if (unset.length === 0) return result as JsonObject
  const needs = unset.map(({ field, name }) => `${quote(field)} needs the variable ${name}`).join(', and ')
  throw new Refusal('invalid_request', `${needs}, which ${unset.length > 1 ? 'are' : 'is'} not set`, {
    field: unset[0]?.field,
  })
}

/** What was meant for one server is not sent to another. */
function storedAt([field, ...rest]: string[], given: unknown, stored: unknown): string | undefined {
  if (field === undefined) return typeof stored === 'string' ? stored : undefined
  if (!isObject(given) || !isObject(stored)) return undefined
  const [to, from] = [given.url, stored.url].map((url) => URL.canParse(String(url)) && new URL(String(url)).host)
  return to && to !== from ? undefined : storedAt(rest, own(given, field), own(stored, field))
}

export function differences(from: unknown, to: unknown, shape: Shape | undefined, path: string[] = []): Difference[] {
  if (from === to || (from !== undefined && to !== undefined && isSameJson(from, to))) return []
  const field = path.join('.')
  if ([from, to].some((value) => isSecret(value, shape?.['x-secret']))) return [{ field, isSecret: true }]
  const [before = {}, after = {}] = [from, to]
  if (isObject(before) && isObject(after)) {
    const inner = Object.keys({ ...before, ...after }).flatMap((name) =>
      differences(own(before, name), own(after, name), shapeOf(shape, name), [...path, name]),
    )
    if (inner.length > 0) return inner
  }
  const shown = (value: unknown): Json | undefined =>
    rewritten(value, shape, (text, secrecy) => (isSecret(text, secrecy) ? '…' : text))
  return [{ field, from: shown(from), to: shown(to) }]
}
