import type { VNode } from 'preact'
import { call, path, withQuery } from '../../client/api'
import { go, link } from '../../client/route'
import { DialogButton, tell } from '../../ui/buttons'
import { Check, Form, type Values } from '../../ui/form'

export function DeleteDevice({ id }: { id: string }): VNode {
  const remove = async (values: Values): Promise<void> => {
    const route = withQuery(path`/devices/${id}`, { shadows: String(values.isOn('shadows')) })
    const { shadows } = await call<{ shadows: { kept: number } }>('DELETE', route)
    const rest = shadows.kept === 1 ? '1 shadow stays' : `${shadows.kept} shadows stay`
    tell(shadows.kept > 0 ? `Deleted ${id}. ${rest}` : `Deleted ${id}`, shadows.kept > 0 && values.isOn('shadows'))
    go(link('devices'))
  }
  return (
    <DialogButton label="Delete" title={`Delete ${id}?`} kind="danger">
      {() => (
        <Form submit="Delete" onSubmit={remove}>
          <p>Its credentials stop working, its open commands are cancelled, and its telemetry is deleted.</p>
          <p>Its shadows stay, so a new device with this id would start with their state.</p>
          <Check name="shadows" label="Delete its shadows too" />
        </Form>
      )}
    </DialogButton>
  )
}
