import type { VNode } from 'preact'
import type { JsonObject } from '../../client/records'
import { DialogButton } from '../../ui/buttons'
import { Field, Form, pretty, type Values } from '../../ui/form'

interface Props {
  /** What is being defined, such as "role". */
  noun: string
  nameLabel: string
  /** Absent for a new one. */
  name?: string
  /** Of its button, if that is not "Edit". */
  label?: string
  value: object
  hint: string
  /** The definition as it is now, in the form of `value`. */
  load(name: string): Promise<object | undefined>
  /** `opened` is what the form began with, and `current` is from `load`. A new one has neither. */
  save(name: string, value: JsonObject, opened?: JsonObject, current?: object): Promise<unknown>
}

/** The server would replace one that is there, and bring back one that is gone. */
export function checkStill(noun: string, name: string, isNew: boolean, current: object | undefined): void {
  if (current && isNew) throw new Error(`There is already a ${noun} "${name}". Edit that one instead`)
  if (!current && !isNew) throw new Error(`Someone else has deleted this ${noun}`)
}

/** Adds or edits something that has a name and is written as JSON. */
export function DefinitionEditor({ noun, nameLabel, name, label = 'Edit', value, hint, load, save }: Props): VNode {
  const submit = async (values: Values): Promise<unknown> => {
    const [named, definition] = [name ?? values.text('name') ?? '', values.object('definition')]
    const current = await load(named)
    checkStill(noun, named, !name, current)
    return save(named, definition, current && values.opened.object('definition'), current)
  }
  return (
    <DialogButton
      label={name ? label : `Add ${noun}`}
      title={name ? `Edit the ${noun} ${name}` : `Add ${noun}`}
      kind={name ? undefined : 'primary'}
    >
      {(close) => (
        <Form submit="Save" onSubmit={(values) => submit(values).then(close)}>
          {!name && <Field label={nameLabel} name="name" required />}
          <Field label="Definition (JSON)" name="definition" rows={14} value={pretty(value)} hint={hint} />
        </Form>
      )}
    </DialogButton>
  )
}
