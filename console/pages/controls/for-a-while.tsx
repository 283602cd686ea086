import type { VNode } from 'preact'
import { Dialog } from '../../ui/buttons'
import { Field, Form, type Values } from '../../ui/form'
import { readSeconds } from '../../ui/minutes'
import { duration } from '../../ui/words'

interface Props {
  label: string
  mostSeconds: number | undefined
  send(isOn: boolean, seconds: number | undefined): Promise<void>
  onClose(): void
}

/** Asks how long a switch is to be on. */
export function ForAWhile({ label, mostSeconds, send, onClose }: Props): VNode {
  const most = mostSeconds === undefined ? '' : `Up to ${duration(mostSeconds)}. `
  const submit = (values: Values): Promise<void> => send(true, readSeconds(values, 'for')).then(onClose)
  return (
    <Dialog title={`${label}: on for a time`} onClose={onClose}>
      <Form submit="Switch on" onSubmit={submit}>
        <Field label="For (minutes)" name="for" type="number" required hint={`${most}It is then switched off.`} />
      </Form>
    </Dialog>
  )
}
