import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { CommandSchema, JsonObject } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Await, Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { Table } from '../../ui/list'
import { DefinitionEditor } from './definition-editor'

const ROUTE = '/workspace/config/command-schemas'
const EXAMPLE = { properties: { delay: { type: 'integer', minimum: 0, maximum: 300 } }, required: ['delay'] }

async function exists(name: string): Promise<boolean> {
  return (await call<{ schemas: CommandSchema[] }>('GET', ROUTE)).schemas.some(({ type }) => type === name)
}

function Editor({ schema }: { schema?: CommandSchema }): VNode {
  const save = (type: string, value: JsonObject): Promise<unknown> =>
    call('POST', ROUTE, { schemas: [{ ...value, type }] })
  const value = schema ? { ...schema, type: undefined } : EXAMPLE
  return (
    <DefinitionEditor
      noun="schema"
      nameLabel="Command type"
      name={schema?.type}
      value={value}
      hint="JSON Schema for the payload."
      exists={exists}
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
