import type { VNode } from 'preact'
import { call, logIn, me, path } from '../../client/api'
import { hasDialect } from '../../client/menu'
import type { Role } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Check, Field, Form, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { RecordForm } from '../../ui/record-form'
import { reveal, Secret } from '../../ui/secrets'
import { AccessKeys } from './access-keys'

interface User {
  name: string
  role: string
  hasPassword: boolean
  mqttOnly?: boolean
  createdAt: string
  token?: string
}

const MQTT_ONLY = 'For MQTT only, with no access to the API or this console'

function read(values: Values): object {
  return { role: values.raw('role'), password: values.raw('password') || undefined, mqttOnly: values.isOn('mqttOnly') }
}

function showToken({ name, token = '' }: User): void {
  reveal(name, <Secret label="The token, shown this once" value={token} />)
}

async function replaceToken(name: string): Promise<void> {
  const isOwn = name === me.value?.name
  const user = await call<User>('POST', path`/users/${name}/token`)
  showToken(user)
  // This login has ended with the old token.
  if (isOwn) await logIn(name, user.token ?? '')
}

export function Users(): VNode {
  const roles = useLoad<Role[]>('/workspace/roles?limit=1000').body?.map(({ name }) => name) ?? []
  const add = (
    <DialogButton label="Add user" kind="primary">
      {(close) => (
        <Form
          submit="Add"
          onSubmit={async (values) => {
            const made = await call<User>('POST', '/users', { name: values.text('name'), ...read(values) })
            close()
            showToken(made)
          }}
        >
          <Field label="Name" name="name" required />
          <Field label="Role" name="role" value="viewer" choices={roles} />
          <Field
            label="Password"
            name="password"
            type="password"
            autocomplete="new-password"
            hint="Without one, the user's token serves."
          />
          <Check label={MQTT_ONLY} name="mqttOnly" />
        </Form>
      )}
    </DialogButton>
  )
  const controls = (user: User, { name, role, mqttOnly } = user): VNode => (
    <>
      <DialogButton label="Edit" title={`Edit ${name}`}>
        {(close) => (
          <RecordForm stored={user} route={path`/users/${name}`} read={read} onSaved={close}>
            <Field label="Role" name="role" value={role} choices={roles} />
            <Field
              label="New password"
              name="password"
              type="password"
              autocomplete="new-password"
              hint="Empty keeps the present one."
            />
            <Check label={MQTT_ONLY} name="mqttOnly" isOn={mqttOnly} />
          </RecordForm>
        )}
      </DialogButton>
      {hasDialect('aws') && !mqttOnly && (
        <DialogButton label="Access keys" title={`Access keys of ${name}`}>
          {() => <AccessKeys user={name} />}
        </DialogButton>
      )}
      <Button
        confirm={`The present token and logins of ${name} stop working at once. Go on?`}
        onClick={() => replaceToken(name)}
      >
        New token
      </Button>
      <Button
        kind="danger"
        confirm={`Delete ${name}? Their schedules and reactions stop working.`}
        onClick={() => call('DELETE', path`/users/${name}`)}
      >
        Delete
      </Button>
    </>
  )
  return (
    <Card title="Users" actions={add}>
      <List<User>
        route="/users"
        empty="No users."
        keyOf={({ name }) => name}
        columns={{
          Name: ({ name }) => name,
          Role: ({ role }) => role,
          'Logs in with': ({ hasPassword, mqttOnly }) =>
            (hasPassword ? 'password or token' : 'token') + (mqttOnly ? ', for MQTT only' : ''),
          Added: ({ createdAt }) => <Time at={createdAt} />,
          '': controls,
        }}
      />
    </Card>
  )
}
