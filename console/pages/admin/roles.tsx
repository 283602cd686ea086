import type { VNode } from 'preact'
import { type ApiError, call, path } from '../../client/api'
import { isObject, type JsonObject, type Role, type TopicRules } from '../../client/records'
import { Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { List } from '../../ui/list'
import { DefinitionEditor } from './definition-editor'

const NO_TOPICS = { publish: [], subscribe: [], deny: [], broadFilters: false }
const EXAMPLE = {
  commands: { config: { allowed: true, deviceGroups: ['sensors'] }, '*': { allowed: false } },
  mqtt: NO_TOPICS,
}
const HINT =
  'A rule takes allowed, devices, deviceGroups, fields, maxValue, requireApproval and approvers. ' +
  'In mqtt, deny wins over the other filters, a level may be %u (the name) or %c (the client id), ' +
  'broadFilters grants any filter but delivers only what is permitted, ' +
  'and fallback decides the topics that the other lists leave open.'

function exists(name: string): Promise<boolean> {
  return call('GET', path`/workspace/roles/${name}/permissions`).then(
    () => true,
    (error: ApiError) => (error.status === 404 ? false : Promise.reject(error)),
  )
}

function Editor({ role }: { role?: Role }): VNode {
  const save = async (name: string, { commands = {}, mqtt = {}, ...others }: JsonObject): Promise<unknown> => {
    if (!isObject(commands) || !isObject(mqtt)) throw new Error('"commands" and "mqtt" must each be an object')
    // The server merges, so what was deleted in the editor must be taken away by name.
    return call('PATCH', path`/workspace/roles/${name}/permissions`, {
      ...others,
      commands: { ...Object.fromEntries(Object.keys(role?.commands ?? {}).map((type) => [type, null])), ...commands },
      mqtt: { ...NO_TOPICS, fallback: {}, ...mqtt },
    })
  }
  return (
    <DefinitionEditor
      noun="role"
      nameLabel="Name"
      name={role?.name}
      value={role ? { commands: role.commands, mqtt: { ...NO_TOPICS, ...role.mqtt } } : EXAMPLE}
      hint={HINT}
      exists={exists}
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
          Name: ({ name }) => name,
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
