import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path, withQuery } from '../../client/api'
import { isObject, type Json, type JsonObject } from '../../client/records'
import { hasTopics } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Await, Card, JsonView } from '../../ui/basics'
import { DialogButton } from '../../ui/buttons'
import { type Choice, Field, Form, pretty, type Values } from '../../ui/form'
import { ask } from '../../ui/record-form'

interface Shadow {
  state: Partial<Record<'desired' | 'reported' | 'delta', JsonObject>>
  version: number
}

/** An update merges, so what was deleted in the editor must be sent as null. What is the same is left out. */
function patchBetween(before: JsonObject, after: JsonObject): JsonObject {
  const removed = Object.keys(before)
    .filter((key) => !Object.hasOwn(after, key))
    .map((key): [string, Json] => [key, null])
  const changed = Object.entries(after)
    .filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(before[key]))
    .map(([key, value]): [string, Json] => {
      const old = Object.hasOwn(before, key) ? before[key] : undefined
      return [key, isObject(old) && isObject(value) ? patchBetween(old, value) : value]
    })
  return Object.fromEntries([...removed, ...changed])
}

interface EditorProps {
  route: string
  section: 'desired' | 'reported'
  shadow: Shadow
  close(): void
}

function Editor({ route, section, shadow, close }: EditorProps): VNode {
  // Against what was opened, so that what the device writes meanwhile is kept.
  const [opened] = useState(shadow)
  const shown = opened.state[section] ?? {}
  const save = (values: Values): Promise<unknown> => {
    const isGone = opened.version > 0 && shadow.version === 0
    if (isGone) ask('This shadow has been deleted since you opened this form. Make it anew?')
    return call('POST', route, { state: { [section]: patchBetween(isGone ? {} : shown, values.object('state')) } })
  }
  return (
    <Form submit="Save" onSubmit={(values) => save(values).then(close)}>
      <Field label={`The ${section} state`} name="state" rows={12} value={pretty(shown)} />
    </Form>
  )
}

function Sections({ thing, name }: { thing: string; name: string }): VNode {
  const route = withQuery(path`/things/${thing}/shadow`, { name })
  const loaded = useLoad<Shadow>(route, { devices: thing })
  return (
    <Await loaded={loaded.error?.status === 404 ? { body: { state: {}, version: 0 } as Shadow } : loaded}>
      {({ state, version }) => (
        <>
          <div class="columns three">
            {(['desired', 'reported', 'delta'] as const).map((section) => (
              <Card
                key={section}
                title={section.replace(/^./, (first) => first.toUpperCase())}
                actions={
                  section !== 'delta' &&
                  hasTopics('publish', '$aws') && (
                    <DialogButton
                      label={`Edit ${section}`}
                      title={`Edit the ${name ? `shadow ${name}` : 'classic shadow'}`}
                    >
                      {(close) => <Editor route={route} section={section} shadow={{ state, version }} close={close} />}
                    </DialogButton>
                  )
                }
              >
                <JsonView value={state[section] ?? {}} />
              </Card>
            ))}
          </div>
          <p class="muted">
            {version === 0 ? 'This shadow does not exist yet. The first edit makes it.' : `Version ${version}`}
          </p>
        </>
      )}
    </Await>
  )
}

export function Shadows({ thing }: { thing: string }): VNode {
  const [name, setName] = useState('')
  const names =
    useLoad<{ results: string[] }>(path`/api/things/shadow/ListNamedShadowsForThing/${thing}?pageSize=100`, {
      devices: thing,
    }).body?.results ?? []
  // The chosen one stays in the list, or the list would show another than the one that is edited.
  const choices: Choice[] = name && !names.includes(name) ? [...names, [name, `${name} (deleted)`]] : names
  return (
    <>
      {choices.length > 0 && <Field label="Shadow" choices={[['', 'Classic'], ...choices]} onChange={setName} />}
      <Sections key={name} thing={thing} name={name} />
    </>
  )
}
