import type { VNode } from 'preact'
import { type ApiError, call, path } from '../../client/api'
import { isObject, type JsonObject, type Role, type TopicRules } from '../../client/records'
import { Card, Warning } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { List } from '../../ui/list'
import { askBeforeUndoing, changedKeys, tellWarning } from '../../ui/record-form'
import { DefinitionEditor } from './definition-editor'

const NO_TOPICS = { publish: [], subscribe: [], deny: [], broadFilters: false }
const EXAMPLE = {
  commands: { config: { allowed: true, deviceGroups: ['sensors'] }, '*': { allowed: false } },
  mqtt: NO_TOPICS,
}
const HINT =
  'A rule takes allowed, devices, deviceGroups, fields, maxValue, requireApproval and approvers, which are roles. ' +
  'In mqtt, deny wins over the other filters, a level may be %u (the name) or %c (the client id), ' +
  'broadFilters grants any filter but delivers only what is permitted, ' +
  'and fallback decides the topics that the other lists leave open.'

function definitionOf({ commands, mqtt }: Role): object {
  return { commands, mqtt: { ...NO_TOPICS, ...mqtt } }
}

function load(name: string): Promise<object | undefined> {
  return call<Role>('GET', path`/workspace/roles/${name}/permissions`).then(definitionOf, (error: ApiError) =>
    error.status === 404 ? undefined : Promise.reject(error),
  )
}

/** The server merges, so only what was changed is sent, and what was deleted in the editor is taken away by name. */
async function save(name: string, typed: JsonObject, opened: JsonObject = {}, current: object = {}): Promise<unknown> {
  const edit = (section: string, blanks: JsonObject): JsonObject => {
    const [before = {}, after = {}, now = {}] = [opened, typed, current as JsonObject].map((each) => each[section])
    if (!isObject(after)) throw new Error('"commands" and "mqtt" must each be an object')
    const keys = changedKeys(before as object, after)
    askBeforeUndoing(before as object, now as object, keys)
    return Object.fromEntries(keys.map((key) => [key, after[key] ?? blanks[key] ?? null]))
  }
  const body = { ...typed, commands: edit('commands', {}), mqtt: edit('mqtt', { ...NO_TOPICS, fallback: {} }) }
  return tellWarning(await call<Role>('PATCH', path`/workspace/roles/${name}/permissions`, body))
}

function Editor({ role }: { role?: Role }): VNode {
  return (
    <DefinitionEditor
      noun="role"
      nameLabel="Name"
      name={role?.name}
      value={role ? definitionOf(role) : EXAMPLE}
      hint={HINT}
      load={load}
      save={save}
    />
  )
}

function describeTopics({ mqtt }: Role, right: keyof TopicRules): string {
  const describe = (grant: string[] | true = []): string => (grant === true ? 'every topic' : grant.join(', '))
  const [own, fallback] = [describe(mqtt[right]), describe(mqtt.fallback?.[right])]
  return [own, fallback && `as fallback: ${fallback}`].filter(Boolean).join('; ') || 'none'
}

export function Roles(): VNode {
  return (
    <Card title="Roles" actions={<Editor />}>
      <List<Role>
        route="/workspace/roles"
        empty="No roles."
        keyOf={({ name }) => name}
        columns={{
          Name: (role) => (
            <>
              {role.name}
              <Warning of={role} isBrief />
            </>
          ),
          Commands: ({ commands }) =>
            Object.keys(commands)
              .filter((type) => commands[type]?.allowed)
              .map((type) =>
                type !== '*' ? type : Object.keys(commands).length > 1 ? 'any type without a rule' : 'every type',
              )
              .join(', ') || 'none',
          Publishes: (role) => describeTopics(role, 'publish'),
          Subscribes: (role) => describeTopics(role, 'subscribe'),
          Denied: (role) => describeTopics(role, 'deny'),
          '': (role) =>
            role.builtIn ? (
              <span class="muted">built in</span>
            ) : (
              <>
                <Editor role={role} />
                <Button
                  kind="danger"
                  confirm={`Delete the role ${role.name}?`}
                  onClick={() => call('DELETE', path`/workspace/roles/${role.name}`)}
                >
                  Delete
                </Button>
              </>
            ),
        }}
      />
    </Card>
  )
}
