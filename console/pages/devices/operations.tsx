import type { VNode } from 'preact'
import { type Device, isObject, type Json, type JsonObject } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { CommandForm } from '../commands/command-form'
import { sendCommand } from '../commands/send'

/** An operation's options are examples by name, or just names. Either way they make a schema. */
function schemaOf({ options, choices }: JsonObject): JsonObject {
  const examples = Array.isArray(options)
    ? options.map((name): [string, Json] => [String(name), null])
    : Object.entries(isObject(options) ? options : {})
  const typeOf = (example: Json): string => (example === null ? 'string' : typeof example)
  const enumOf = (name: string): Json => (isObject(choices) && Array.isArray(choices[name]) ? choices[name] : null)
  return {
    properties: Object.fromEntries(
      examples.map(([name, example]) => [name, { type: typeOf(example), default: example, enum: enumOf(name) }]),
    ),
  }
}

export function Operations({ device }: { device: Device }): VNode | null {
  const operations = device.operations
    .map((operation) => {
      const { module, subCommand, friendlyName } = operation
      const type = [module, subCommand].filter((part) => typeof part === 'string').join('.')
      return { type, title: (typeof friendlyName === 'string' && friendlyName) || type, schema: schemaOf(operation) }
    })
    .filter(({ type }) => type && mayCommand(device, type))
  if (operations.length === 0) return null
  return (
    <Card title="Operations">
      <div class="operations">
        {operations.map(({ type, title, schema }) => {
          const hasOptions = Object.keys(schema.properties ?? {}).length > 0
          return (
            <div key={`${type} ${title}`} class="joined">
              {!hasOptions && <Button onClick={() => sendCommand({ deviceId: device.id }, type, {})}>{title}</Button>}
              <DialogButton label={hasOptions ? `${title}…` : 'Later…'} title={title}>
                {(close) => <CommandForm device={device} operation={{ type, schema }} onDone={close} />}
              </DialogButton>
            </div>
          )
        })}
      </div>
    </Card>
  )
}
