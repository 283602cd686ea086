import type { VNode } from 'preact'
import { call } from '../../client/api'
import { Heading } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { saveFile } from '../../ui/downloads'
import { Tabs } from '../../ui/tabs'
import { Audit } from './audit'
import { Panels } from './panels'
import { Retries } from './retries'
import { Roles } from './roles'
import { Schemas } from './schemas'
import { Users } from './users'

export function Admin(): VNode {
  return (
    <>
      <Heading title="Admin">
        <Button onClick={async () => saveFile('signalbox.yaml', await call('GET', '/setup'))}>Export set-up</Button>
      </Heading>
      <Tabs
        base={['admin']}
        tabs={[
          { key: 'users', title: 'Users', render: () => <Users /> },
          { key: 'roles', title: 'Roles', render: () => <Roles /> },
          { key: 'schemas', title: 'Schemas', render: () => <Schemas /> },
          { key: 'retries', title: 'Retries', render: () => <Retries /> },
          { key: 'panels', title: 'Panels', render: () => <Panels /> },
          { key: 'audit', title: 'Audit log', render: () => <Audit /> },
        ]}
      />
    </>
  )
}
