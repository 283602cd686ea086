import type { Device } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { checkTemplate, isTemplate, renderText, renderValue, type Style } from './liquid.js'

/** All the templates of one value share a time, so there can be only so many. */
const MAX_TEMPLATES = 50
const ZERO_WIDTH_SPACE = '\u200b'
/** How a JSON object or list begins, and a template's own braces do not. */
const JSON_START = /^\s*(?:\{\s*"|\{\s+\{%|\[\s*(?:"|[\d.]+\s*,|\{\s*"))/

/** What a template may use. What does not apply is left out. */
export interface Scope {
  device?: { id: string; name: string; groups: string[] } | undefined
  state?: JsonObject | undefined
  payload?: Json | undefined
  topic?: string | undefined
  alert?: object | undefined
  firedAt: string
}

export function deviceInScope({ name, label, groups }: Device): Scope['device'] {
  return { id: name, name: label ?? name, groups }
}

/** Breaks up what a chat would take as a mention, also if the rest of it were to come from the next value. */
export function withoutMentions(text: string): string {
  return text.replace(/@(?=everyone|here|channel|all\b|[a-z]*$)|<(?=[!@#]|$)/gi, `$&${ZERO_WIDTH_SPACE}`)
}

export function isJsonText(template: string): boolean {
  return JSON_START.test(template)
}

function mapStrings(value: Json, field: string, map: (text: string, field: string) => Json): Json {
  if (typeof value === 'string') return map(value, field)
  if (Array.isArray(value)) return value.map((item, index) => mapStrings(item, `${field}.${index}`, map))
  if (!isObject(value)) return value
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, mapStrings(each, `${field}.${key}`, map)]))
}

/** Refuses a text, or a JSON value with a string, that cannot be parsed. Returns whether it holds any template. */
export function checkTemplates(value: Json, field: string): boolean {
  let count = 0
  mapStrings(value, field, (text, path) => {
    if (isTemplate(text) && ++count > MAX_TEMPLATES)
      throw new Refusal('invalid_request', `"${field}" may hold ${MAX_TEMPLATES} templates`, { field })
    checkTemplate(text, path)
    return text
  })
  return count > 0
}

/** A text that is written as JSON has its values escaped for that, and must still be JSON afterwards. */
function fillText(template: string, scope: Scope, style: Style, field: string): string {
  const isInJson = isJsonText(template)
  const text = renderText(template, scope, { ...style, isInJson }, field)
  try {
    if (isInJson) JSON.parse(text)
    return text
  } catch {
    const message = `The template in "${field}" did not give valid JSON. Put each {{ … }} in quotes, or end it with | json`
    throw new Refusal('invalid_request', message, { field })
  }
}

/** For a machine: a name without a value is a fault, and a lone number stays one. */
export function fillPayload(payload: Json, scope: Scope, zone: string, field: string): Json {
  const style = { zone, isStrict: true }
  if (typeof payload === 'string') return fillText(payload, scope, style, field)
  return mapStrings(payload, field, (text, path) => renderValue(text, scope, style, path))
}

/** For people: a name without a value is empty, and no value mentions anybody. */
export function fillBody(body: Json, scope: Scope, zone: string, field: string): string {
  const style = { zone, escape: withoutMentions }
  if (typeof body === 'string') return fillText(body, scope, style, field)
  return JSON.stringify(mapStrings(body, field, (text, path) => renderText(text, scope, style, path)))
}
