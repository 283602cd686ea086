import { Ajv, type ErrorObject } from 'ajv'
import type { Static, TSchema } from 'typebox'
import { type ErrorCode, Refusal } from './errors.js'
import { isObject } from './json.js'
import { type Shape, shapeOf } from './schema-fields.js'
import { quote } from './text.js'

const ajv = new Ajv({ strict: false, verbose: true, allowUnionTypes: true, ownProperties: true })
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i

/**
 * Makes a function that returns a fitting value, and refuses any other, naming the field. The schema's enumerations
 * may come in any case and with spaces around them, and its numbers and booleans as text.
 */
export function checker<Schema extends TSchema>(schema: Schema): (value: unknown) => Static<Schema> {
  let validate: ReturnType<Ajv['compile']> | undefined
  return (value) => {
    validate ??= ajv.compile(schema)
    if (validate(value)) return value as Static<Schema>
    const meant = asMeant(value, schema)
    if (validate(meant)) return meant as Static<Schema>
    throw refusalFor(validate.errors ?? [], 'invalid_request', 'The request')
  }
}

/** The choice that the text names, whatever its case and the spaces around it. */
export function choiceOf<Choice>(choices: readonly Choice[], text: string): Choice | undefined {
  const plain = text.trim().toLowerCase()
  return choices.find((choice) => choice === text) ?? choices.find((choice) => String(choice).toLowerCase() === plain)
}

/** Changes only text, and only where the schema has no use for it. So payloads and the like stay as they are. */
function asMeant(value: unknown, shape: Shape | undefined): unknown {
  if (!shape) return value
  if (typeof value === 'string') return readText(value, shape) ?? value
  if (Array.isArray(value)) return value.map((item) => asMeant(item, shape.items))
  if (!isObject(value)) return value
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, asMeant(field, shapeOf(shape, key))]))
}

function readText(text: string, shape: Shape): unknown {
  if (shape.enum) return choiceOf(shape.enum, text)
  const types = Array.isArray(shape.type) ? shape.type : [shape.type]
  if (types.includes('string')) return undefined
  const isNumeric = types.includes('number') || types.includes('integer')
  if (isNumeric && DECIMAL.test(text.trim()) && Number.isFinite(Number(text))) return Number(text)
  return types.includes('boolean') ? choiceOf([true, false], text) : undefined
}

/** Puts ajv's finding into words. `whole` is what to call the value itself. */
export function refusalFor(errors: ErrorObject[], code: ErrorCode, whole: string): Refusal {
  const error = errors.at(-1) as ErrorObject
  const path = error.instancePath
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'))
  const child: string | undefined = error.params.missingProperty ?? error.params.additionalProperty
  const field = (child === undefined ? path : [...path, child]).join('.')
  return new Refusal(code, `${field === '' ? whole : quote(field)} ${complaint(error)}`, { field })
}

function complaint({ keyword, params, message, parentSchema, data }: ErrorObject): string {
  if (keyword === 'required') return 'is required'
  if (keyword === 'additionalProperties') {
    const known = Object.keys(parentSchema?.properties ?? {})
    return `is not a known field${known.length > 0 ? `; the fields here are ${known.join(', ')}` : ''}`
  }
  if (keyword === 'enum') return `must be one of ${params.allowedValues.map(quote).join(', ')}, not ${quote(data)}`
  if (keyword === 'type') return `must be of type ${[params.type].flat().join(' or ')}`
  if (keyword === 'pattern' && parentSchema?.patternHint) return `must be ${parentSchema.patternHint}`
  return message ?? 'is not valid'
}
