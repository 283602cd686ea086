import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { CommandSchema, JsonObject } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Await, Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { Table } from '../../ui/list'
import { askBeforeUndoing, changedKeys } from '../../ui/record-form'
import { DefinitionEditor } from './definition-editor'

const ROUTE = '/workspace/config/command-schemas'
const EXAMPLE = { properties: { delay: { type: 'integer', minimum: 0, maximum: 300 } }, required: ['delay'] }

function definitionOf(schema: CommandSchema | undefined): object | undefined {
  return schema && { ...schema, type: undefined }
}

async function load(name: string): Promise<object | undefined> {
  return definitionOf(
    (await call<{ schemas: CommandSchema[] }>('GET', ROUTE)).schemas.find(({ type }) => type === name),
  )
}

async function save(type: string, value: JsonObject, opened?: JsonObject, current?: object): Promise<void> {
  if (opened && changedKeys(opened, value).length === 0) return
  askBeforeUndoing({ [type]: opened }, { [type]: current }, [type])
  await call('POST', ROUTE, { schemas: [{ ...value, type }] })
}

function Editor({ schema }: { schema?: CommandSchema }): VNode {
  return (
    <DefinitionEditor
      noun="schema"
      nameLabel="Command type"
      name={schema?.type}
      value={definitionOf(schema) ?? EXAMPLE}
      hint="JSON Schema for the payload."
      load={load}
      save={save}
    />
  )
}

export function Schemas(): VNode {
  return (
    <Card title="Payload schemas" actions={<Editor />}>
      <Await loaded={useLoad<{ schemas: CommandSchema[] }>(ROUTE)}>
        {({ schemas }) => (
          <Table
            rows={schemas}
            keyOf={({ type }) => type}
            empty="No schemas. One checks a command's payload, and gives it a form here."
            columns={{
              Type: ({ type }) => type,
              Fields: ({ properties }) => Object.keys(properties ?? {}).join(', '),
              '': (schema) => (
                <>
                  <Editor schema={schema} />
                  <Button
                    kind="danger"
                    confirm={`Stop checking ${schema.type} commands?`}
                    onClick={() => call('DELETE', ROUTE + path`/${schema.type}`)}
                  >
                    Delete
                  </Button>
                </>
              ),
            }}
          />
        )}
      </Await>
    </Card>
  )
}
