import { Ajv, type ErrorObject } from 'ajv'
import type { Static, TSchema } from 'typebox'
import { type ErrorCode, Refusal } from './errors.js'
import { quote } from './text.js'

const OPTIONS = { strict: false, verbose: true, allowUnionTypes: true, ownProperties: true }
const exact = new Ajv(OPTIONS)
const coercing = new Ajv({ ...OPTIONS, coerceTypes: true })

/** Makes a function that returns a fitting value as it is, and refuses any other, naming the field. */
export function checker<Schema extends TSchema>(
  schema: Schema,
  { coerce = false } = {},
): (value: unknown) => Static<Schema> {
  const ajv = coerce ? coercing : exact
  let validate: ReturnType<Ajv['compile']> | undefined
  return (value) => {
    validate ??= ajv.compile(schema)
    if (!validate(value)) throw refusalFor(validate.errors ?? [], 'invalid_request', 'The request')
    return value as Static<Schema>
  }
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
