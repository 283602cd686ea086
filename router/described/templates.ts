import type { Scalar } from '../../access/description.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'

const PLACEHOLDER = /\{\{\s*(value|requestId)\s*(\|\s*json\s*)?\}\}/g
const ONLY_PLACEHOLDER = new RegExp(`^${PLACEHOLDER.source}$`)
const LOOKS_LIKE_JSON = /^\s*(\{\s*"|\[|")/

type Template = string | JsonObject
type Values = Record<'value' | 'requestId', Scalar>

export function placeholdersIn(template: Template | undefined): string[] {
  return Array.from(textOf(template ?? '').matchAll(PLACEHOLDER), ([, name]) => name as string)
}

export function hasOtherTags(template: Template): boolean {
  return /\{[{%]/.test(textOf(template).replace(PLACEHOLDER, ''))
}

/** In an object, a string that is only a placeholder becomes the value itself. No value can break out of JSON. */
export function fill(template: Template, values: Values): Template {
  if (typeof template !== 'string') return fillJson(template, values) as JsonObject
  return fillText(template, values, LOOKS_LIKE_JSON.test(template))
}

export function textOf(body: Template): string {
  return typeof body === 'string' ? body : JSON.stringify(body)
}

function fillJson(part: Json, values: Values): Json {
  if (Array.isArray(part)) return part.map((item) => fillJson(item, values))
  if (isObject(part))
    return Object.fromEntries(Object.entries(part).map(([key, item]) => [key, fillJson(item, values)]))
  if (typeof part !== 'string') return part
  const name = ONLY_PLACEHOLDER.exec(part)?.[1]
  return name ? values[name as keyof Values] : fillText(part, values, false)
}

function fillText(text: string, values: Values, isJson: boolean): string {
  return text.replace(PLACEHOLDER, (_all, name: keyof Values, asJson) => {
    if (asJson) return JSON.stringify(values[name])
    return isJson ? JSON.stringify(String(values[name])).slice(1, -1) : String(values[name])
  })
}
