import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { type ApiError, call, path } from '../../client/api'
import { isObject, type JsonObject, type Role, type TopicRules } from '../../client/records'
import { Card, Warning } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, Form, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { askBeforeUndoing, changedKeys, tellWarning } from '../../ui/record-form'
import { checkStill, DefinitionEditor } from './definition-editor'
import { type Definition, RoleFields, readRole } from './role-form'

const NO_TOPICS = { publish: [], subscribe: [], deny: [], broadFilters: false }
const NOTHING: Definition = { commands: {}, mqtt: NO_TOPICS }
const HINT =
  'A rule takes allowed, devices, deviceGroups, fields, maxValue, requireApproval and approvers, which are roles. ' +
  'see takes devices and deviceGroups, or true. ' +
  'In mqtt, deny wins over the other filters, a level may be %u (the name) or %c (the client id), ' +
  'broadFilters grants any filter but delivers only what is permitted, ' +
  'and fallback decides the topics that the other lists leave open.'

function definitionOf({ commands, mqtt, see }: Role): Definition {
  return { commands, see, mqtt: { ...NO_TOPICS, ...mqtt } }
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
  const isSeeChanged = changedKeys(opened, typed).includes('see')
  askBeforeUndoing(opened, current, isSeeChanged ? ['see'] : [])
  const body = {
    ...typed,
    commands: edit('commands', {}),
    mqtt: edit('mqtt', { ...NO_TOPICS, fallback: {} }),
    see: isSeeChanged ? (typed.see ?? null) : undefined,
  }
  return tellWarning(await call<Role>('PATCH', path`/workspace/roles/${name}/permissions`, body))
}

function RoleForm({ role, onSaved }: { role: Role | undefined; onSaved(): void }): VNode {
  const [opened] = useState(role ? definitionOf(role) : NOTHING)
  const submit = async (values: Values): Promise<void> => {
    const name = role?.name ?? values.text('name') ?? ''
    const [typed, before] = JSON.parse(JSON.stringify([readRole(values, opened), opened]))
    const current = await load(name)
    checkStill('role', name, !role, current)
    await save(name, typed, before, current ?? before)
    onSaved()
  }
  return (
    <Form submit="Save" onSubmit={submit}>
      {!role && <Field label="Name" name="name" required />}
      <RoleFields role={opened} />
    </Form>
  )
}

function Editor({ role }: { role?: Role }): VNode {
  return (
    <DialogButton
      label={role ? 'Edit' : 'Add role'}
      title={role ? `Edit the role ${role.name}` : 'Add role'}
      kind={role ? undefined : 'primary'}
    >
      {(close) => <RoleForm role={role} onSaved={close} />}
    </DialogButton>
  )
}

function JsonEditor({ role }: { role: Role }): VNode {
  const { name } = role
  return (
    <DefinitionEditor
      noun="role"
      nameLabel="Name"
      label="JSON"
      value={definitionOf(role)}
      hint={HINT}
      {...{ name, load, save }}
    />
  )
}

function describeSeen({ builtIn, see }: Role): string {
  if (builtIn || see === true) return 'every device'
  return [...(see?.devices ?? []), ...(see?.deviceGroups ?? []).map((group) => `group ${group}`)].join(', ') || 'none'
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
          'Also sees': describeSeen,
          Publishes: (role) => describeTopics(role, 'publish'),
          Subscribes: (role) => describeTopics(role, 'subscribe'),
          Denied: (role) => describeTopics(role, 'deny'),
          '': (role) =>
            role.builtIn ? (
              <span class="muted">built in</span>
            ) : (
              <>
                <Editor role={role} />
                <JsonEditor role={role} />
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
