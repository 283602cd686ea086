import type { Json, JsonObject } from './json.js'
import type { Secrecy } from './schema-fields.js'
import { type TObject, type TProperties, type TUnsafe, Type } from './typebox.js'

/** An object that allows no fields but these. */
export function Closed<Properties extends TProperties>(properties: Properties): TObject<Properties> {
  return Type.Object(properties, { additionalProperties: false })
}

export function OneOf<const Value extends string | number>(values: readonly Value[]): TUnsafe<Value> {
  return Type.Unsafe<Value>({ enum: values })
}

export function secret(secrecy: Secrecy): { 'x-secret': Secrecy } {
  return { 'x-secret': secrecy }
}

/** Each field must be named, if only as `undefined`, so that the compiler tells of one that is forgotten. */
export type Complete<Fields> = { [Name in keyof Required<Fields>]: Fields[Name] | undefined }

export const AnyJson = Type.Unsafe<Json>({})
export const AnyObject = Type.Unsafe<JsonObject>({ type: 'object' })
export const Label = Type.String({ maxLength: 200 })
export const WrittenTime = Type.Unsafe<string | number>({
  type: ['string', 'number'],
  description: 'ISO 8601 (offset and seconds optional), or epoch seconds or milliseconds',
})
export const NullableLabel = Type.Unsafe<string | null>({ ...Label, type: ['string', 'null'] })
