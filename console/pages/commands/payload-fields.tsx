import type { VNode } from 'preact'
import { type CommandSchema, isObject, type Json, type JsonObject } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { type Choice, Field, pretty, type Values } from '../../ui/form'

function propertiesOf(schema: JsonObject): [string, JsonObject][] {
  return Object.entries(isObject(schema.properties) ? schema.properties : {}).map(([name, each]) => [
    name,
    isObject(each) ? each : {},
  ])
}

function choicesOf(property: JsonObject): Json[] | undefined {
  return Array.isArray(property.enum) ? property.enum : property.type === 'boolean' ? [true, false] : undefined
}

function isText(property: JsonObject): boolean {
  return property.type === 'string' && !choicesOf(property)
}

function hintOf({ description, minimum, maximum }: JsonObject): string {
  return [description, minimum !== undefined && `at least ${minimum}`, maximum !== undefined && `at most ${maximum}`]
    .filter(Boolean)
    .join(', ')
}

export function useSchemas(): CommandSchema[] {
  return useLoad<{ schemas: CommandSchema[] }>('/workspace/config/command-schemas').body?.schemas ?? []
}

/** A field for each of a schema's properties, or without a schema one for JSON. */
export function PayloadFields({
  schema,
  value,
}: {
  schema: JsonObject | undefined
  value?: JsonObject | undefined
}): VNode {
  if (!schema) return <Field label="Payload (JSON)" name="payload" rows={4} value={pretty(value ?? {})} />
  return (
    <>
      {propertiesOf(schema).map(([name, property]) => {
        const given = property.default ?? undefined
        const choices = choicesOf(property)?.map(
          (each): Choice => [JSON.stringify(each), typeof each === 'string' ? each : JSON.stringify(each)],
        )
        return (
          <Field
            key={name}
            label={name}
            name={`payload.${name}`}
            hint={hintOf(property)}
            required={Array.isArray(schema.required) && schema.required.includes(name)}
            type={property.type === 'number' || property.type === 'integer' ? 'number' : 'text'}
            value={given !== undefined && isText(property) ? String(given) : JSON.stringify(given)}
            choices={choices && [['', '–'], ...choices]}
          />
        )
      })}
    </>
  )
}

/** A field that was left empty is left out. */
export function readPayload(values: Values, schema: JsonObject | undefined): JsonObject {
  if (!schema) return values.object('payload')
  const filled = propertiesOf(schema).filter(([name]) => values.raw(`payload.${name}`) !== '')
  return Object.fromEntries(
    filled.map(([name, property]) => [
      name,
      isText(property) ? values.raw(`payload.${name}`) : values.loose(`payload.${name}`),
    ]),
  )
}
