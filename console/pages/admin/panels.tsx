import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Panel } from '../../client/records'
import { Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { RecordForm } from '../../ui/record-form'

const PLACES = {
  main: 'The main menu',
  device: 'Each device',
  command: 'Each command',
  'usage-session': 'Each usage session',
}

function read(values: Values): object {
  return { title: values.text('title'), url: values.text('url'), placement: values.raw('placement') }
}

function Editor({ panel }: { panel?: Panel }): VNode {
  const route = panel ? path`/panels/${panel.panelId}` : '/panels'
  return (
    <DialogButton
      label={panel ? 'Edit' : 'Add panel'}
      title={panel && 'Edit the panel'}
      kind={panel ? undefined : 'primary'}
    >
      {(close) => (
        <RecordForm stored={panel} route={route} read={read} onSaved={close}>
          <Field label="Title" name="title" value={panel?.title} required />
          <Field
            label="Address"
            name="url"
            type="url"
            value={panel?.url}
            required
            hint="The page can act as whoever opens it, so add only one that you trust."
          />
          <Field label="A tab of" name="placement" value={panel?.placement} choices={Object.entries(PLACES)} />
        </RecordForm>
      )}
    </DialogButton>
  )
}

export function Panels(): VNode {
  return (
    <Card title="Embedded panels" actions={<Editor />}>
      <List<Panel>
        route="/panels"
        keyOf={({ panelId }) => panelId}
        empty="No panels. One shows a page of your own as a tab of this console."
        columns={{
          Title: ({ title }) => title,
          Address: ({ url }) => <code>{url}</code>,
          'A tab of': ({ placement }) => PLACES[placement],
          '': (panel) => (
            <>
              <Editor panel={panel} />
              <Button
                kind="danger"
                confirm={`Delete the panel ${panel.title}?`}
                onClick={() => call('DELETE', path`/panels/${panel.panelId}`)}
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
