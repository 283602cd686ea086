import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import { hasDialect } from '../../client/menu'
import type { Role } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { Button, Dialog, DialogButton, Secret } from '../../ui/buttons'
import { Check, Field, Form } from '../../ui/form'
import { List } from '../../ui/list'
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

export function Users(): VNode {
  const roles = useLoad<Role[]>('/workspace/roles?limit=1000').body?.map(({ name }) => name) ?? []
  const [revealed, reveal] = useState<User>()
  const add = (
    <DialogButton label="Add user" kind="primary">
      {(close) => (
        <Form
          submit="Add"
          onSubmit={async (values) => {
            const made = await call<User>('POST', '/users', {
              name: values.text('name'),
              role: values.raw('role'),
              password: values.raw('password') || undefined,
              mqttOnly: values.isOn('mqttOnly'),
            })
            close()
            reveal(made)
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
  const controls = ({ name, role, mqttOnly }: User): VNode => (
    <>
      <DialogButton label="Edit" title={`Edit ${name}`}>
        {(close) => (
          <Form
            submit="Save"
            onSubmit={(values) =>
              call('PATCH', path`/users/${name}`, {
                role: values.raw('role'),
                password: values.raw('password') || undefined,
                mqttOnly: values.isOn('mqttOnly'),
              }).then(close)
            }
          >
            <Field label="Role" name="role" value={role} choices={roles} />
            <Field
              label="New password"
              name="password"
              type="password"
              autocomplete="new-password"
              hint="Empty keeps the present one."
            />
            <Check label={MQTT_ONLY} name="mqttOnly" isOn={mqttOnly} />
          </Form>
        )}
      </DialogButton>
      {hasDialect('aws') && !mqttOnly && (
        <DialogButton label="Access keys" title={`Access keys of ${name}`}>
          {() => <AccessKeys user={name} />}
        </DialogButton>
      )}
      <Button
        confirm={`The present token and logins of ${name} stop working at once. Go on?`}
        onClick={async () => reveal(await call('POST', path`/users/${name}/token`))}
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
      {revealed?.token && (
        <Dialog title={revealed.name} onClose={() => reveal(undefined)}>
          <Secret label="The token, shown this once" value={revealed.token} />
        </Dialog>
      )}
    </Card>
  )
}
