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
  value: object
  hint: string
  /** The definition as it is now, in the form of `value`. */
  load(name: string): Promise<object | undefined>
  /** `opened` is what the form began with, and `current` is from `load`. A new one has neither. */
  save(name: string, value: JsonObject, opened?: JsonObject, current?: object): Promise<unknown>
}

/** Adds or edits something that has a name and is written as JSON. */
export function DefinitionEditor({ noun, nameLabel, name, value, hint, load, save }: Props): VNode {
  const submit = async (values: Values): Promise<unknown> => {
    const [named, definition] = [name ?? values.text('name') ?? '', values.object('definition')]
    const current = await load(named)
    // The server would replace the one, and bring back the other.
    if (current && !name) throw new Error(`There is already a ${noun} "${named}". Edit that one instead`)
    if (!current && name) throw new Error(`Someone else has deleted this ${noun}`)
    return save(named, definition, current && values.opened.object('definition'), current)
  }
  return (
    <DialogButton
      label={name ? 'Edit' : `Add ${noun}`}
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
