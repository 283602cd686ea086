import type { VNode } from 'preact'
import type { JsonObject } from '../../client/records'
import { DialogButton } from '../../ui/buttons'
import { Field, Form, pretty } from '../../ui/form'

interface Props {
  /** What is being defined, such as "role". */
  noun: string
  nameLabel: string
  /** Absent for a new one. */
  name?: string
  value: object
  hint: string
  exists(name: string): Promise<boolean>
  save(name: string, value: JsonObject): Promise<unknown>
}

/** Adds or edits something that has a name and is written as JSON. */
export function DefinitionEditor({ noun, nameLabel, name, value, hint, exists, save }: Props): VNode {
  const add = async (newName: string, definition: JsonObject): Promise<unknown> => {
    // The server would replace it.
    if (await exists(newName)) throw new Error(`There is already a ${noun} "${newName}". Edit that one instead`)
    return save(newName, definition)
  }
  return (
    <DialogButton
      label={name ? 'Edit' : `Add ${noun}`}
      title={name ? `Edit the ${noun} ${name}` : `Add ${noun}`}
      kind={name ? undefined : 'primary'}
    >
      {(close) => (
        <Form
          submit="Save"
          onSubmit={(values) =>
            (name ? save : add)(name ?? values.text('name') ?? '', values.object('definition')).then(close)
          }
        >
          {!name && <Field label={nameLabel} name="name" required />}
          <Field label="Definition (JSON)" name="definition" rows={14} value={pretty(value)} hint={hint} />
        </Form>
      )}
    </DialogButton>
  )
}
