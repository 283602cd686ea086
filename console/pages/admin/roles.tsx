import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import { isObject, type JsonObject, type Role } from '../../client/records'
import { Card } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { List } from '../../ui/list'
import { DefinitionEditor } from './definition-editor'

const EXAMPLE = {
  commands: { config: { allowed: true, deviceGroups: ['sensors'] }, '*': { allowed: false } },
  mqtt: { publish: [], subscribe: [] },
}
const HINT = 'A rule takes allowed, devices, deviceGroups, fields, maxValue, requireApproval and approvers.'

function Editor({ role }: { role?: Role }): VNode {
  // The server merges, so what was deleted in the editor must be taken away by name.
  const save = (name: string, { commands, mqtt, ...others }: JsonObject): Promise<unknown> =>
    call('PATCH', path`/workspace/roles/${name}/permissions`, {
      ...others,
      commands: {
        ...Object.fromEntries(Object.keys(role?.commands ?? {}).map((type) => [type, null])),
        ...(isObject(commands) && commands),
      },
      mqtt: { publish: [], subscribe: [], ...(isObject(mqtt) && mqtt) },
    })
  return (
    <DefinitionEditor
      noun="role"
      nameLabel="Name"
      name={role?.name}
      value={role ? { commands: role.commands, mqtt: role.mqtt } : EXAMPLE}
      hint={HINT}
      save={save}
    />
  )
}

function describeGrant(grant: string[] | true): string {
  return grant === true ? 'every topic' : grant.join(', ') || 'none'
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
          Publishes: ({ mqtt }) => describeGrant(mqtt.publish),
          Subscribes: ({ mqtt }) => describeGrant(mqtt.subscribe),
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
