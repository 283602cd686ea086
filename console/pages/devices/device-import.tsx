import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, me, withQuery } from '../../client/api'
import { Problem } from '../../ui/basics'
import { DialogButton } from '../../ui/buttons'
import { saveFile } from '../../ui/downloads'
import { Field, Form } from '../../ui/form'
import { reveal } from '../../ui/secrets'
import { counted } from '../../ui/words'

const MOST_NAMED = 5

interface Imported {
  devices: { id: string; token?: string }[]
  warnings: string[]
}

/** As JSON, since a spreadsheet would turn an id such as 007 or -1 into something else. */
function Tokens({ devices }: Imported): VNode {
  const made = devices.filter(({ token }) => token).map(({ id, token }) => ({ id, token }))
  const [isSaved, setSaved] = useState(made.length === 0)
  const save = (): void => {
    saveFile('device-tokens.json', new Blob([JSON.stringify(made, null, 2)]))
    setSaved(true)
  }
  return (
    <div
      class="stack"
      data-unsaved={isSaved ? undefined : 'The tokens have not been saved, and cannot be shown again.'}
    >
      <p role="status">
        Added {counted(devices.length, 'device')}.{' '}
        {made.length > 0 && 'Save their new tokens now, since they cannot be shown again.'}
      </p>
      {made.length > 0 && (
        <div class="actions">
          <button type="button" class="primary" onClick={save}>
            Save the tokens
          </button>
        </div>
      )}
    </div>
  )
}

function Findings({ devices, warnings }: Imported): VNode {
  const ids = devices.slice(0, MOST_NAMED).map(({ id }) => id)
  return (
    <div role="status">
      <p>
        Ready to add {counted(devices.length, 'device')}: {ids.join(', ')}
        {devices.length > MOST_NAMED && ', …'}
      </p>
      {warnings.map((warning) => (
        <p key={warning} class="warn">
          {warning}
        </p>
      ))}
    </div>
  )
}

/** A file is checked as soon as it is chosen, and nothing is added until the button is pressed. */
function Steps({ onDone }: { onDone(): void }): VNode {
  const dialects = me.value?.server.dialects ?? []
  const [file, setFile] = useState<File>()
  const [dialect, setDialect] = useState(dialects[0])
  const [checked, setChecked] = useState<Imported | Error>()
  const send = (dryRun?: 'true'): Promise<Imported> =>
    call('POST', withQuery('/devices/import', { dialect, dryRun }), file, { 'content-type': 'text/plain' })
  useEffect(() => {
    let isWanted = true
    const show = (result: Imported | Error): unknown => isWanted && setChecked(result)
    setChecked(undefined)
    if (file) send('true').then(show, show)
    return () => {
      isWanted = false
    }
  }, [file, dialect])
  const choose = async (input: HTMLInputElement): Promise<void> => {
    const [chosen] = input.files ?? []
    if (!chosen) return
    // A copy, so that what is added is what was checked.
    setFile(new File([await chosen.arrayBuffer()], chosen.name))
    // Else a browser takes no notice when the same file is chosen again, however it has changed.
    input.value = ''
  }
  const add = async (): Promise<void> => {
    if (!file) throw new Error('Choose a file first')
    if (checked instanceof Error) throw new Error('Correct the file, and choose it again')
    const added = await send()
    onDone()
    reveal('Imported devices', <Tokens {...added} />)
  }
  return (
    <Form submit="Add them" onSubmit={add}>
      <p class="muted">
        The file is CSV with a column <code>id</code>, and any of <code>name</code>, <code>dialect</code>,{' '}
        <code>groups</code>, <code>token</code> and <code>certificatePem</code>. A JSON array works too, and so does the
        output of <code>aws iot list-things</code>. All of its devices are added, or none.
      </p>
      <div class="file">
        {file ? `${file.name}. Choose it again after a change` : 'Choose a file, or drop one here'}
        <input
          type="file"
          aria-label="File"
          onChange={({ currentTarget }) => choose(currentTarget).catch(setChecked)}
        />
      </div>
      <Field label="Dialect, where the file names none" choices={dialects} onChange={setDialect} />
      {checked instanceof Error ? <Problem>{checked.message}</Problem> : checked && <Findings {...checked} />}
      {file && !checked && <p class="muted">Checking the file…</p>}
    </Form>
  )
}

export function ImportDevices(): VNode {
  return (
    <DialogButton label="Import" title="Import devices">
      {(close) => <Steps onDone={close} />}
    </DialogButton>
  )
}
