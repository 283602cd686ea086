import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { type CommandSchema, isObject, type Json, type JsonObject } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { type Choice, Field } from '../../ui/form'
import { inexactNumberIn, objectIn, parsed, Values } from '../../ui/values'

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

function isNumeric({ type }: JsonObject): boolean {
  return type === 'number' || type === 'integer'
}

function hintOf({ description, minimum, maximum }: JsonObject): string {
  return [description, minimum !== undefined && `at least ${minimum}`, maximum !== undefined && `at most ${maximum}`]
    .filter(Boolean)
    .join(', ')
}

export function useSchemas(): CommandSchema[] {
  return useLoad<{ schemas: CommandSchema[] }>('/workspace/config/command-schemas').body?.schemas ?? []
}

/** What a property's field shows for a value. */
function textFor(property: JsonObject, value: Json | undefined): string {
  return value === undefined ? '' : isText(property) ? String(value) : JSON.stringify(value)
}

/** The payload as an object, if the schema's fields can show all of it just as it is. */
function fitted(json: string, schema: JsonObject): JsonObject | undefined {
  const payload = parsed(json.trim() || '{}')
  if (!isObject(payload) || inexactNumberIn(json)) return undefined
  const properties = new Map(propertiesOf(schema))
  const fits = ([name, value]: [string, Json]): boolean => {
    const property = properties.get(name)
    if (!property) return false
    if (isText(property)) return typeof value === 'string' && /^.+$/.test(value)
    return choicesOf(property)?.some((each) => JSON.stringify(each) === JSON.stringify(value)) ?? true
  }
  return Object.entries(payload).every(fits) ? payload : undefined
}

/** The form's payload as JSON, with each number as it was typed. */
function jsonIn(values: Values, schema: JsonObject | undefined): string {
  if (!schema || values.isOn('payload')) return values.raw('payload')
  const members = propertiesOf(schema).flatMap(([name, property]) => {
    const text = values.raw(`payload.${name}`)
    if (text === '') return []
    // JSON has no 007, +1 or .5.
    const loose = isNumeric(property) && Number.isFinite(Number(text)) ? Number(text) : text
    const json = isText(property) ? JSON.stringify(text) : parsed(text) === undefined ? JSON.stringify(loose) : text
    return `${JSON.stringify(name)}: ${json}`
  })
  return `{${members.join(', ')}}`
}

function Inputs({ schema, json }: { schema: JsonObject | undefined; json: string }): VNode {
  // Chosen once, so that the fields do not change under the user's hands.
  const [[text, payload]] = useState([json, schema && fitted(json, schema)] as const)
  if (!schema || !payload) return <Field label="Payload (JSON)" name="payload" rows={4} value={text} isBound />
  return (
    <>
      {propertiesOf(schema).map(([name, property]) => {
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
            type={isNumeric(property) ? 'number' : 'text'}
            value={textFor(property, Object.hasOwn(payload, name) ? payload[name] : (property.default ?? undefined))}
            choices={choices && [['', '–'], ...choices]}
            isBound
          />
        )
      })}
    </>
  )
}

/**
 * A field for each of a schema's properties, or else one for JSON. What has been typed carries over to another schema,
 * and stays JSON if that one's fields cannot hold it.
 */
export function PayloadFields({ schema }: { schema: JsonObject | undefined }): VNode {
  const [json, setJson] = useState('{}')
  const keep = ({ target }: Event): void =>
    setJson(jsonIn(new Values((target as HTMLInputElement).form as HTMLFormElement), schema))
  return (
    <div class="stack" onInput={keep}>
      <Inputs key={JSON.stringify(schema)} schema={schema} json={json} />
    </div>
  )
}

/** A field that was left empty is left out. */
export function readPayload(values: Values, schema: JsonObject | undefined): JsonObject {
  return objectIn(jsonIn(values, schema))
}
