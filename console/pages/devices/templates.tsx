import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, me, path } from '../../client/api'
import { Card, Time } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { CertificateFiles, type Issued } from '../../ui/downloads'
import { Field, Form, Row, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'

const ROUTE = '/provisioning-templates'

interface Template {
  name: string
  deviceId: string
  device: { dialect?: string; groups?: string[] }
  devices: number
  maxDevices: number
  createdAt: string
  claim?: Issued
}

function AddSteps(): VNode {
  const [added, setAdded] = useState<Template>()
  const add = (values: Values): Promise<Template> =>
    call('POST', ROUTE, {
      name: values.text('name'),
      deviceId: values.text('deviceId'),
      device: {
        dialect: values.text('dialect'),
        groups: values.list('groups'),
        topics: { publish: values.list('publish'), subscribe: values.list('subscribe') },
      },
      maxDevices: values.number('maxDevices'),
      claimCertificatePem: values.text('claim'),
    })
  if (added) {
    return (
      <div class="stack">
        <p>
          A device that connects with the claim certificate can now register itself at{' '}
          <code>$aws/provisioning-templates/{added.name}/provision/json</code>.
        </p>
        {added.claim && <CertificateFiles issued={added.claim} />}
      </div>
    )
  }
  return (
    <Form submit="Add" onSubmit={(values) => add(values).then(setAdded)}>
      <Row>
        <Field label="Name" name="name" required hint="As the firmware uses it." />
        <Field
          label="Device id"
          name="deviceId"
          value={`sensor-\${SerialNumber}`}
          required
          hint={`\${…} is a parameter that it sends.`}
        />
      </Row>
      <Row>
        <Field label="Dialect" name="dialect" value="aws" choices={me.value?.server.dialects} />
        <Field label="Groups" name="groups" />
        <Field label="Most devices" name="maxDevices" type="number" placeholder="10000" />
      </Row>
      <details>
        <summary>Further topics, or a claim certificate of your own</summary>
        <div class="stack">
          <Row>
            <Field label="May also publish to" name="publish" rows={2} placeholder={`data/\${deviceId}/#`} />
            <Field label="May also subscribe to" name="subscribe" rows={2} />
          </Row>
          <Field label="Claim certificate (PEM)" name="claim" rows={4} hint="Without one, the server makes one." />
        </div>
      </details>
    </Form>
  )
}

export function Templates(): VNode {
  return (
    <>
      <SharedHeading>
        <DialogButton label="Add template" kind="primary">
          {() => <AddSteps />}
        </DialogButton>
      </SharedHeading>
      <Card>
        <List<Template>
          route={ROUTE}
          watch={{ devices: true }}
          keyOf={({ name }) => name}
          empty="No templates. With one, new devices register themselves, using a certificate that they all leave the factory with."
          columns={{
            Template: ({ name }) => name,
            'Device id': ({ deviceId }) => <code>{deviceId}</code>,
            Gives: ({ device: { dialect, groups = [] } }) => [dialect, ...groups].filter(Boolean).join(' · ') || '–',
            Devices: ({ devices, maxDevices }) => `${devices.toLocaleString()} of ${maxDevices.toLocaleString()}`,
            Added: ({ createdAt }) => <Time at={createdAt} />,
            '': ({ name }) => (
              <Button
                kind="danger"
                confirm={`Delete ${name}? Its devices stay, but no more can register with its claim certificate.`}
                onClick={() => call('DELETE', ROUTE + path`/${name}`)}
              >
                Delete
              </Button>
            ),
          }}
        />
      </Card>
    </>
  )
}
