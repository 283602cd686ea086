import type { VNode } from 'preact'
import { call, path } from '../../client/api'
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
  'and broadFilters grants any filter but delivers only what is permitted.'

function Editor({ role }: { role?: Role }): VNode {
  // The server merges, so what was deleted in the editor must be taken away by name.
  const save = (name: string, { commands, mqtt, ...others }: JsonObject): Promise<unknown> =>
    call('PATCH', path`/workspace/roles/${name}/permissions`, {
      ...others,
      commands: {
        ...Object.fromEntries(Object.keys(role?.commands ?? {}).map((type) => [type, null])),
        ...(isObject(commands) && commands),
      },
      mqtt: { ...NO_TOPICS, fallback: {}, ...(isObject(mqtt) && mqtt) },
    })
  return (
    <DefinitionEditor
      noun="role"
      nameLabel="Name"
      name={role?.name}
      value={role ? { commands: role.commands, mqtt: { ...NO_TOPICS, ...role.mqtt } } : EXAMPLE}
      hint={HINT}
      save={save}
    />
  )
}

function describeTopics({ mqtt }: Role, right: keyof TopicRules): string {
  const describe = (grant: string[] | true = []): string => (grant === true ? 'every topic' : grant.join(', '))
  const [own, fallback] = [describe(mqtt[right]), describe(mqtt.fallback?.[right])]
  return [own, fallback && `${fallback} (fallback)`].filter(Boolean).join('; ') || 'none'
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
